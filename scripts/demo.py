"""Solve, differentiate and tune. Run it as scripts/demo."""

import jax
import matplotlib.pyplot as plt

import jaxdg as dg

jax.config.update("jax_enable_x64", True)
plt.switch_backend("Agg")

problem = dg.problems.burgers(offset=0.3, t_final=1.0)
print("Burgers' equation from u = 0.3 + sin(pi x): a shock forms, and moves until t = 1.\n")
print(dg.solve(problem, dg.Scheme(degree=4, elements=31)))

weak = dg.Scheme(degree=4, elements=31, capturing=dg.L1(lambda_max=0.003, kappa=0.8))
print(f"\nTuning, from the poor start {weak.capturing} ...", flush=True)
tuning = dg.tune(problem, weak)
print("Gradient of the l1 error at the start:")
for name, slope in tuning.history[0].gradient.items():
    print(f"  d error / d {name} = {slope:.6g}")
print(tuning, "\n")

figure, axes = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
for ax, (when, scheme) in zip(axes[0], [("before", weak), ("after", tuning.scheme)], strict=True):
    solution = dg.solve(problem, scheme)
    summary = f"l1 error {when} tuning: {solution.error('l1')[0]:.3e}"
    print(summary)
    solution.plot(ax).set_title(summary)
tuning.plot(axes[1])
figure.savefig("demo.png", dpi=110)
print("Wrote demo.png")
