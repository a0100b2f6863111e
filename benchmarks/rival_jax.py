"""Plain JAX: EM on every sample against a fixed k-grid, vmapped over pixels, from the product's start."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import poisson
from rival_numpy import MOST_STEPS, TOLERANCE

import pchem_jax as pj

PEAKS = 32
BATCH = 16  # the fastest measured: a batch costs as much as its slowest pixel


def fit_pixel(samples: jax.Array) -> jax.Array:
    mean = samples.astype(float).mean()
    x, k = samples - mean, jnp.arange(PEAKS)

    def step(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        (exposure, gain, bias, sigma), before, _, steps = state
        terms = (
            poisson.pmf(k, exposure) * jnp.exp(-0.5 * ((x[:, None] - bias - k / gain) / sigma) ** 2) + 1e-30
        )
        density = terms.sum(1)
        height, mean_k = jnp.log(density / sigma).sum(), (terms * k).sum(1) / density
        exposure, covariance = mean_k.mean(), (x * mean_k).mean()
        gain = (((terms * k**2).sum(1) / density).mean() - exposure**2) / covariance
        found = jnp.stack([exposure, gain, -exposure / gain, jnp.sqrt(x.var() - covariance / gain)])
        return found, height, height - before, steps + 1

    start = jnp.stack(pj.starting_point(x, method="paper", bins=160))
    first = (start, -jnp.inf, jnp.inf, 0)
    found = jax.lax.while_loop(lambda state: (state[2] >= TOLERANCE) & (state[3] < MOST_STEPS), step, first)[
        0
    ]
    return found.at[2].add(mean)


_fit = jax.jit(lambda samples: jax.lax.map(fit_pixel, samples.T, batch_size=BATCH).T)


def fit(samples: np.ndarray) -> np.ndarray:
    """From samples (frames, pixels) to (exposure, gain, bias, sigma) by pixels."""
    return np.asarray(_fit(samples))
