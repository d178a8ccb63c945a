"""Several CPU devices, and two processes on loopback, against the single-device result."""

import json
import socket

import numpy as np
import pytest
from helpers import SCALAR, finish, long, python, slow, studies

import jaxdg as dg

START = """
import json, sys, jax, numpy as np, jaxdg as dg
jax.config.update("jax_enable_x64", True)
"""
SWEEP = """
options = dict(kappa=np.linspace(0.1, 0.9, 7), cells=4, checkpoint="data.nc", chunk_size=4)
result = dg.sweep(dg.problems.burgers(), dg.Scheme(4, 15), **options)
assert np.isfinite(result.us).all()
print(json.dumps([jax.device_count(), result.l1_error.values.ravel().tolist()]))
"""


def assert_sweep_is_right(output, devices):
    count, errors = json.loads(output.splitlines()[-1])
    schemes = [SCALAR.replace(capturing=dg.L1(kappa=k)) for k in np.linspace(0.1, 0.9, 7)]
    assert count == devices
    np.testing.assert_allclose(
        errors, [dg.solve(dg.problems.burgers(), s).error()[0] for s in schemes], rtol=1e-9
    )


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def finish_all(processes):
    try:
        return list(map(finish, processes))
    finally:
        for process in processes:
            process.kill()


def in_two_processes(code, devices_each):
    address = free_address()
    join = """
_, address, rank = sys.argv
jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
"""
    code = START + join + code
    return finish_all(
        [python(code, address, k, JAX_NUM_CPU_DEVICES=devices_each) for k in range(2)]
    )


@slow
def test_a_sweep_over_two_processes():
    for output in in_two_processes(SWEEP, "2"):
        assert_sweep_is_right(output, 4)


@slow
def test_two_processes_share_their_hosts_memory_and_keep_jaxs_handler_for_sigterm():
    code = """
import signal, time
from jax.experimental.multihost_utils import reached_preemption_sync_point
wave = dg.problems.advection(t_final=0.01)
try:
    dg.sweep(wave, dg.Scheme(3, 2000), velocity=np.ones(10**6), gradients=True, chunk_size=10**6)
except MemoryError as error:
    print(error)
dg.solve(wave, dg.Scheme(1, 8, None)).save(f"{rank}.nc")
signal.raise_signal(signal.SIGTERM)  # which JAX takes as notice of a preemption
# JAX can hang for minutes if it is shut down while it still passes that notice on.
assert any(time.sleep(0.05) or reached_preemption_sync_point(k) for k in range(1200))
"""
    assert all("to each of 2 processes" in output for output in in_two_processes(code, "1"))


@long
def test_one_curved_3d_run_over_two_processes():
    case = """dg.Problem(
    dg.Burgers(), ((-1, 1),) * 3, lambda x, y, z: 1.0 * (np.hypot(x, y) < 0.8 + z / 4), 0.3,
    boundary=(dg.Periodic(), (dg.Outflow(), dg.Outflow()), dg.Periodic()),
    mapping=lambda x, y, z: (x + 0.1 * y * y, y + 0.1 * np.sin(np.pi * x), z + 0.1 * y),
), dg.Scheme(3, (4, 3, 2))"""
    code = f"""
case = {case}
whole = dg.solve(*case, devices=jax.devices())
paused = dg.solve(*case, devices=jax.devices(), on_pause=lambda so_far: None)
assert (whole.u == paused.u).all()
if rank == "1":  # each process has the whole result, and needs no other to work with it
    whole.save("run.nc")
"""
    in_two_processes(code, "1")
    single, split = dg.solve(*eval(case)), dg.load("run.nc")
    assert single.flagged > 0 and single.steps == split.steps
    np.testing.assert_allclose(split.u, single.u, atol=1e-9)


@slow
def test_the_command_runs_over_two_tasks_of_a_mock_slurm_job():
    address = free_address()
    job = {
        "JAX_COORDINATOR_ADDRESS": address,
        "JAX_COORDINATOR_BIND_ADDRESS": address,
        "SLURM_JOB_ID": "1",
        "SLURM_STEP_NODELIST": "localhost",
        "SLURM_NTASKS": "2",
    }
    code = "import sys; from jaxdg.cli import main; sys.exit(main())"
    line = ["run", "burgers", "-p", "4", "-n", "16", "--distributed", "-o", "run.nc"]
    first, second = finish_all(
        [python(code, *line, SLURM_PROCID=k, SLURM_LOCALID=k, **job) for k in "01"]
    )
    assert "Wrote run.nc" in first and "Wrote" not in second
    single = dg.solve(dg.problems.burgers(), dg.Scheme(4, 16))
    np.testing.assert_allclose(dg.load("run.nc").u, single.u, atol=1e-9)


@long
def test_a_tuning_ensemble_over_three_devices():
    code = """
problems = [dg.problems.burgers(offset, t_final=0.2) for offset in (0.1, 0.2, 0.3, 0.4)]
options = dict(params="amplitude", loss=lambda run: (run.u**2).mean(), steps=1)
first = dg.tune(problems, dg.Scheme(1, 8, None), **options).history[0]
batched = dg.tune(problems, dg.Scheme(1, 8, None), batch=4, **options)
print(first.loss, first.gradient["amplitude"])
print(batched.initial_loss, batched.history[0].gradient["amplitude"])
"""
    printed = finish(python(START + code, JAX_NUM_CPU_DEVICES="3"))
    loss, slope, *batched = map(float, printed.split())
    assert batched == pytest.approx([loss, slope], rel=1e-10)

    def mean(amplitude):
        problems = [dg.problems.burgers(offset, amplitude, 0.2) for offset in (0.1, 0.2, 0.3, 0.4)]
        return np.mean([dg.solve(p, dg.Scheme(1, 8, None)).u ** 2 for p in problems])

    assert loss == pytest.approx(mean(1.0), rel=1e-12)
    assert slope == pytest.approx((mean(1 + 1e-6) - mean(1 - 1e-6)) / 2e-6, rel=1e-6)


@pytest.mark.parametrize(
    "problem, scheme",
    [
        ("dg.problems.quadrants(t_final=0.1)", "dg.Scheme(3, 10)"),
        *studies(("dg.problems.vortex(t_final=1)", "dg.Scheme(3, 10, dg.HennemannGassner())")),
    ],
)
@slow
def test_one_run_split_unevenly_over_devices_exchanges_only_faces(problem, scheme):
    code = f"""
solve = jax.jit(lambda problem, scheme: dg.solve(problem, scheme, devices=jax.devices()).u)
lowered = solve.lower({problem}, {scheme})
np.save("u.npy", lowered.compile()({problem}, {scheme}))
print(*(line.rsplit("->", 1)[1] for line in lowered.as_text().splitlines()
        if "stablehlo.collective_permute" in line or "stablehlo.all_gather" in line))
"""
    exchanged = finish(python(START + code, JAX_NUM_CPU_DEVICES="3"))
    shapes = [word.removeprefix("tensor<").split("x")[:-1] for word in exchanged.split()]
    # A cut runs along ten elements. It has a step in it, and a second one if y is periodic.
    assert max(np.prod(list(map(int, shape))) for shape in shapes) <= 4 * (10 + 2) * 4
    np.testing.assert_allclose(np.load("u.npy"), dg.solve(eval(problem), eval(scheme)).u, atol=1e-7)


@slow
def test_any_number_of_elements_splits_over_the_devices_and_has_its_gradient():
    code = """
def total(amplitude, elements, devices=None):
    problem = dg.problems.burgers(0.3, amplitude, 0.3)
    return (dg.solve(problem, dg.Scheme(1, elements, None), devices=devices).u ** 2).sum()

for n in 2, 7, 2000:
    print(total(1.0, n, jax.devices()), total(1.0, n))
print(*(jax.jit(jax.grad(lambda a: total(a, 7, d)))(1.0) for d in (jax.devices(), None)))
"""
    split, whole = np.loadtxt(finish(python(START + code, JAX_NUM_CPU_DEVICES="3")).splitlines()).T
    np.testing.assert_allclose(split, whole, rtol=1e-10)


@pytest.mark.parametrize(
    "case",
    [
        "dg.problems.thacker_2d(0.5), dg.Scheme(3, 6)",
        "dg.problems.becker(t_final=0.02).replace(equation=dg.NavierStokes("
        "1.4, dg.Varying(lambda x: 0.01 + 0.01 * (x > 0.05)))), dg.Scheme(3, 12)",
    ],
    ids=["bottom", "viscosity"],
)
@long
def test_fields_and_viscous_terms_split_over_devices(case):
    code = f'np.save("u.npy", dg.solve({case}, devices=jax.devices()).u)'
    process = python(START + code, JAX_NUM_CPU_DEVICES="3")
    single = dg.solve(*eval(case)).u
    finish(process)
    np.testing.assert_allclose(np.load("u.npy"), single, atol=1e-10)


@slow
def test_all_cores_serve_a_large_run_and_leave_a_small_one_or_a_coupled_law_alone():
    code = """
from jaxdg.solvers import cores, job
dg.use_all_cores()
cores.usable_cores, counts, drive = lambda: 2, [], job.Job.drive
job.Job.drive = lambda self: counts.append(self.layout.devices) or drive(self)

class Coupled(dg.Burgers):
    def flux(self, u, axis):
        return u * u.mean()

problem, large = dg.problems.burgers(0.3, t_final=1e-3), dg.Scheme(3, 4000, None)
np.save("u.npy", dg.solve(problem, large).u)
dg.solve(problem, large.replace(elements=3999))
dg.solve(problem.replace(equation=Coupled()), large)
print(counts)
"""
    assert json.loads(finish(python(START + code, JAX_NUM_CPU_DEVICES="2"))) == [2, 1, 1]
    single = dg.solve(dg.problems.burgers(0.3, t_final=1e-3), dg.Scheme(3, 4000, None))
    np.testing.assert_allclose(np.load("u.npy"), single.u, atol=1e-12)


@slow
def test_the_command_makes_a_device_of_each_core():
    code = """
from jaxdg.cli import main
from jaxdg.solvers import cores, job
cores.usable_cores, drive = lambda: 2, job.Job.drive
job.Job.drive = lambda self: print("devices:", self.layout.devices) or drive(self)
main("run burgers --t-final 0.001 -p 3 -n 4000 --capturing none --no-plot".split())
"""
    assert "devices: 2" in finish(python(START + code))


def test_asking_for_all_cores_too_late_says_what_to_do():
    dg.initial_state(dg.problems.burgers(), SCALAR)
    with pytest.raises(RuntimeError, match="before the first array"):
        dg.use_all_cores()
