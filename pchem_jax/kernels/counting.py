"""Counting electrons: the paper's argmax rule, and how often it is expected to err."""

import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, Int

from pchem_jax.kernels.model import MIN_EXPOSURE, Scalar, likeliest_electrons, log_poisson

NO_COUNT = -1


def count(signal: Float[Array, " *frames"], exposure: Scalar, read_noise: Scalar) -> Int[Array, " *frames"]:
    """The likeliest number of electrons behind a signal in electrons; a negative exposure is a flat prior."""
    weighed = likeliest_electrons(signal, jnp.maximum(exposure, MIN_EXPOSURE), read_noise**2)
    electrons = jnp.where(exposure < 0, jnp.maximum(jnp.round(signal), 0), weighed)
    known = jnp.isfinite(signal + exposure + read_noise) & (signal < 2**30)
    return jnp.where(known, electrons, NO_COUNT).astype(jnp.int32)


def error_rate(exposure: Scalar, read_noise: Scalar) -> Scalar:
    """The chance that `count` is wrong: each peak's tails beyond its two thresholds, weighted by Poisson."""
    mean = jnp.maximum(exposure, MIN_EXPOSURE)
    stride = jnp.ceil(jnp.sqrt(mean) / 3)
    k = jnp.maximum(jnp.round(mean) - 16 * stride, 0) + stride * jnp.arange(36)
    upper = 0.5 + read_noise**2 * jnp.log((k + 1) / mean)
    lower = jnp.where(k > 0, read_noise**2 * jnp.log(jnp.maximum(k, 1) / mean) - 0.5, -jnp.inf)
    wrong = ndtr(-upper / read_noise) + ndtr(lower / read_noise)
    weights = jnp.exp(log_poisson(k, mean))
    return jnp.where(exposure < 0, 2 * ndtr(-0.5 / read_noise), (weights * wrong).sum() / weights.sum())
