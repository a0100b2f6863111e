"""One pass over a pixel's histograms: the E-step, with outliers left out, and all else that a fit needs.

The same membership probabilities give the sufficient statistics, the Fisher information and the measures
of misfit, so errors and flags cost no further pass.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from pchem_jax.kernels import scoring
from pchem_jax.kernels.em import Statistics, accumulate
from pchem_jax.kernels.model import Histogram, memberships
from pchem_jax.parameters import Parameters

OUTLIER_LEVEL = 1e-3
"""A sample is an outlier where the model expects fewer than this many in a standard deviation."""

ZERO_PEAK_EDGE = 0.25
"""Samples under this many electrons are counted as the zero peak."""


class Shape(NamedTuple):
    """How each stack's histogram compares with the model. Moments are in electrons, about the exposure."""

    kept: Float[Array, " *stacks"]  # samples that are not outliers
    variance: Float[Array, " *stacks"]
    third: Float[Array, " *stacks"]
    fourth: Float[Array, " *stacks"]
    chi_square: Float[Array, " *stacks"]  # in excess of what counting noise gives
    zeros: Float[Array, " *stacks"]  # samples in the zero peak


class Evaluation(NamedTuple):
    statistics: Statistics
    information: Float[Array, "*stacks 10"]
    shape: Shape


def _one_stack(parameters: Parameters, histogram: Histogram, half_width: int | None) -> Evaluation:
    exposure, gain, bias, sigma = parameters
    blurred = parameters._replace(sigma=jnp.sqrt(sigma**2 + histogram.blur))
    noise_variance = (blurred.sigma * gain) ** 2
    counts = histogram.counts
    total = jnp.maximum(counts.sum(), 1.0)
    found = memberships(histogram.values, blurred, half_width)

    # Outliers are one more mixture component, flat and very faint.
    floor = OUTLIER_LEVEL * gain / (total * jnp.sqrt(exposure + noise_variance))
    belongs = found.density / (found.density + floor)
    weights = counts * belongs
    statistics = accumulate(parameters, found, weights, (counts * jnp.log(found.density + floor)).sum())

    expected = found.density * (statistics.count * histogram.width)
    signal = (histogram.values - bias) * gain
    centred = signal - exposure
    kept = jnp.maximum(statistics.count, 1e-3)
    shape = Shape(
        kept=statistics.count,
        variance=(statistics.kk + 2 * statistics.dk + statistics.dd) / kept,
        third=(weights * centred**3).sum() / kept,
        fourth=(weights * centred**4).sum() / kept,
        chi_square=(((weights - expected) ** 2 - weights * belongs) / (expected + 1)).sum(),
        zeros=jnp.where(signal < ZERO_PEAK_EDGE, weights, 0.0).sum(),
    )
    information = scoring.information(found, exposure, noise_variance, expected * belongs)
    # The sums must describe the camera, not the bins.
    statistics = statistics._replace(dd=statistics.dd - statistics.count * histogram.blur * gain**2)
    return Evaluation(statistics, information, shape)


def evaluate(parameters: Parameters, histograms: tuple[Histogram, ...], half_width: int | None) -> Evaluation:
    """Evaluate every stack, each with its own exposure; the results have an axis of stacks."""
    each = [
        _one_stack(parameters._replace(exposure=parameters.exposure[index]), histogram, half_width)
        for index, histogram in enumerate(histograms)
    ]
    joined: Evaluation = jax.tree.map(lambda *leaves: jnp.stack(leaves), *each)
    return joined._replace(statistics=joined.statistics._replace(parameters=parameters))
