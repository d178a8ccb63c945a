"""Finds the defaults of L1 with `dg.tune`, starting from the result of a coarse search."""

import jax
import jax.numpy as jnp
import optax
import tubes
from tubes import variation

import jaxdg as dg

START = dg.L1(lambda_max=0.12, kappa=0.42, weights=(1, 0.16), local=1.2, compression=3)
PARAMETERS = ("lambda_max", "kappa", "weights.1", "local", "compression")
STANDARD = ("sod", "lax", "shu_osher")
HARD = ("strong_shock", "colliding shocks (Toro 4)")

# The error alone would buy sharpness with ringing.
RINGING_PRICE, FREE_RINGING = 1.5, 1.1


def loss(solution: dg.Solution) -> jax.Array:
    """The logarithm of the density's error, so that the mean over runs is a geometric one."""
    problem = solution.problem
    truth = problem.exact(solution.x, problem.t_final)[0]
    ringing = jnp.log(variation(solution.u[0]) / variation(truth) / FREE_RINGING)
    return jnp.log(solution.error("l1")[0]) + RINGING_PRICE * jax.nn.relu(ringing)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    problems = [*tubes.standard(STANDARD).values(), *(tubes.DESIGNED_ON[name] for name in HARD)]
    problems.append(tubes.lone_shock(mach=3, speed=0.1, t_final=0.3))
    schemes = [tubes.scheme(degree, START) for degree in tubes.DEGREES]
    print(
        dg.tune(
            problems, schemes, params=PARAMETERS, loss=loss, optimizer=optax.adam(0.03), steps=10
        )
    )
