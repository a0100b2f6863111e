"""Cumulants of a histogram, and the photon transfer estimate that they give."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from pchem_jax.pipeline.kernels.model import Histogram, Scalar

CLIP_ROUNDS = 4


class Moments(NamedTuple):
    samples: Float[Array, " *stacks"]
    mean: Float[Array, " *stacks"]
    variance: Float[Array, " *stacks"]
    third: Float[Array, " *stacks"]
    fourth: Float[Array, " *stacks"]  # the cumulant: zero for a Gaussian


def moments(histogram: Histogram) -> Moments:
    counts, values = histogram.counts, histogram.values
    count = jnp.maximum(counts.sum(), 1e-3)
    mean = (counts * values).sum() / count
    variance, third, fourth = ((counts * (values - mean) ** power).sum() / count for power in (2, 3, 4))
    variance = jnp.maximum(variance, 0.02 * histogram.width**2)
    return Moments(count, mean, variance, third, fourth - 3 * variance**2)


def clip(histogram: Histogram, rounds: Int[Array, ""]) -> Histogram:
    """Drop far samples: tightly at first, to shake off outliers, and loosely last, to keep the tails."""

    def again(index: Int[Array, ""], kept: Histogram) -> Histogram:
        found = moments(kept)
        reach = jnp.where(index == rounds - 1, 6.0, 3.5) * jnp.sqrt(found.variance) + histogram.width
        inside = jnp.abs(histogram.values - found.mean) < reach
        return kept._replace(counts=jnp.where(inside, histogram.counts, 0.0))

    clipped: Histogram = jax.lax.fori_loop(0, rounds, again, histogram)
    return clipped


def transfer_gain(stacks: Moments) -> tuple[Scalar, Scalar]:
    """The photon transfer gain of two or more stacks, and its relative standard error.

    It is the inverse slope of variance against mean, each stack weighted by how well its variance is known.
    """
    weights = stacks.samples * (stacks.variance.min() / stacks.variance) ** 2
    mean = stacks.mean - (weights * stacks.mean).sum() / weights.sum()
    variance = stacks.variance - (weights * stacks.variance).sum() / weights.sum()
    lever = jnp.maximum((weights * mean**2).sum(), 1e-20)
    slope = jnp.maximum((weights * mean * variance).sum() / lever, 1e-6)
    return 1 / slope, stacks.variance.min() * jnp.sqrt(2 / lever) / slope
