"""Arrays as people have them give what clean ones give, and a missing value is refused."""

import uuid

import equinox as eqx
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import TINY

import jaxdg as dg

WAVE = dg.problems.advection(t_final=0.1).replace(exact=None)
CLEAN = np.random.default_rng(0).uniform(1, 2, (8, 2))
HOLED = np.ma.masked_array(CLEAN, np.arange(16).reshape(8, 2) == 11)
ROW = np.ma.masked_array([0.0, 0.05, 0.1], [False, True, False])


def in_netcdf(values):
    file = netCDF4.Dataset(f"{uuid.uuid4()}.nc", "w", diskless=True)
    axes = [file.createDimension(f"axis_{k}", size) for k, size in enumerate(values.shape)]
    variable = file.createVariable("values", "f8", axes, fill_value=-9999.0)
    variable[...] = values
    return variable


FORMS = {
    "big-endian": lambda a: a.astype(">f8"),
    "long double": lambda a: a.astype(np.longdouble),
    "objects": lambda a: a.astype(object),
    "masked, without gaps": lambda a: np.ma.masked_less(a, -1e9),
    "xarray": xr.DataArray,
    "netCDF4": in_netcdf,
    "pandas": lambda a: (pd.Series if a.ndim == 1 else pd.DataFrame)(a, np.arange(len(a))[::-1]),
    "pandas, nullable": lambda a: (pd.Series if a.ndim == 1 else pd.DataFrame)(a, dtype="Float64"),
}


class Table(eqx.Module):
    values: np.ndarray

    def __call__(self, u, x, t):
        return self.values[None] - u


def solve(**changes):
    return dg.solve(WAVE.replace(**changes), TINY).u


def over_bottom(bottom):
    lake = dg.Problem(dg.ShallowWater(bottom=bottom), (0, 1), [1.0, 0.0], 0.1)
    return dg.rhs(lake, TINY, np.stack([CLEAN, 0 * CLEAN]))


# Each takes nodal values, or a row of three numbers.
NODAL = {
    "initial": lambda a: solve(initial=a),
    "a list as initial": lambda a: solve(initial=[a]),
    "what initial returns": lambda a: solve(initial=lambda x: a),
    "what exact returns": lambda a: dg.solve(WAVE, TINY).error(nodal=True, exact=lambda x, t: a),
    "a module's field": lambda a: dg.rhs(WAVE.replace(source=Table(a)), TINY, CLEAN),
    "bottom": over_bottom,
    "what a bottom returns": lambda a: over_bottom(lambda x: a),
    "rhs": lambda a: dg.rhs(WAVE, TINY, a),
    "sweep": lambda a: dg.sweep(WAVE, TINY, initial=[a, a], states=True).u,
    "a gas": lambda a: dg.Euler().from_primitive(a, 0, 1),
    "water": lambda a: dg.ShallowWater().from_primitive(1, a),
    "regularize": lambda a: dg.regularize(a, 0.1, order=1),
}
ROWS = {
    "save_at": lambda a: dg.solve(WAVE, TINY, save_at=a).us,
    "a sweep's values": lambda a: dg.sweep(WAVE, TINY, velocity=a).steps,
    "evaluate": lambda a: dg.solve(WAVE, TINY).evaluate(a),
    "velocity": lambda a: dg.Advection(a).velocity,
    "lam": lambda a: dg.regularize(CLEAN[:3], a, order=1),
}


@pytest.mark.parametrize("place", NODAL | ROWS)
def test_every_form_gives_the_same_result(place):
    use, clean = (NODAL | ROWS)[place], CLEAN if place in NODAL else ROW.data
    expected = use(clean)
    for name, form in FORMS.items():
        if (name, place) != ("netCDF4", "a module's field"):  # which stays in its file
            np.testing.assert_array_equal(use(form(clean)), expected, name)


@pytest.mark.parametrize("place", NODAL | ROWS)
def test_a_missing_value_is_refused_with_its_place(place):
    use, holed, index = (
        (NODAL[place], HOLED, "5, 1") if place in NODAL else (ROWS[place], ROW, "1,")
    )
    for given in (holed, in_netcdf(holed)[...]):
        with pytest.raises(ValueError, match=rf"missing \(masked\) value at index \({index}\)"):
            use(given)


def test_other_missing_values():
    with pytest.raises(ValueError, match=r"bottom has a missing .* where x = 0.75\."):
        over_bottom(lambda x: HOLED)
    with pytest.raises(ValueError, match=r"initial has a missing .* \(5, 1\)"):
        solve(initial=in_netcdf(HOLED))
    with pytest.raises(ValueError, match=r"initial has a missing .* \(5, 1\)"):
        solve(initial=pd.DataFrame(HOLED.filled(np.nan), dtype="Float64"))
    with pytest.raises(ValueError, match="gamma is a missing"):
        dg.Euler(ROW[1])
    with pytest.raises(ValueError, match="u has 5 missing"):
        dg.sensor(np.ma.masked_all(5))


def test_a_state_from_our_own_file_is_taken_by_the_names_of_its_axes():
    first = dg.solve(WAVE, TINY)
    first.save("run.nc")
    with xr.open_dataset("run.nc") as file:
        for state in (file.u, file.u.T, file[["u"]].to_array().T, file.u_saved.isel(time=-1)):
            np.testing.assert_array_equal(solve(initial=state), solve(initial=first.u))


def test_trajectories_are_no_initial_states():
    us = dg.sweep(WAVE, TINY, initial=[CLEAN, CLEAN], save_at=5).us
    for states, remedy in ((us.values, r"us\[:, -1\]"), (us, "time=-1"), (us[:, :, 0], "time=-1")):
        with pytest.raises(ValueError, match=remedy):
            dg.sweep(WAVE, TINY, initial=states)
    with pytest.raises(ValueError, match="time=-1"):
        WAVE.replace(initial=us[0, :, 0])
    ends = dg.sweep(WAVE, TINY, initial=us.isel(time=-1), states=True).u
    np.testing.assert_allclose(ends[1], solve(initial=us.values[1, -1]), atol=1e-14)


def test_a_file_of_states_that_is_cut_short_says_so(jaxdg, tmp_path):
    np.save("states.npy", np.stack([CLEAN, CLEAN]))
    path, line = tmp_path / "states.npy", "sweep advection -p 1 -n 8 -m none --initial states.npy"
    whole = path.read_bytes()
    for size in (0, 4, 9, 50, 128, len(whole) - 1):
        path.write_bytes(whole[:size])
        assert "is cut short" in jaxdg(line, 2)
    path.write_text("1, 2, 3, 4, 5, 6\n")
    assert "no array of numbers" in jaxdg(line, 2)
