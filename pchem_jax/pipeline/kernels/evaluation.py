"""One pass over a histogram: the E-step, with outliers left out, and all else that a fit needs.

The same membership probabilities give the sufficient statistics, the Fisher information and the measures
of misfit, so errors and flags cost no further pass. Each result is a plain sum over the bins, so a long
histogram can be evaluated in pieces.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from pchem_jax.pipeline.kernels import scoring
from pchem_jax.pipeline.kernels.em import Statistics, accumulate
from pchem_jax.pipeline.kernels.model import Histogram, memberships
from pchem_jax.parameters import Parameters

OUTLIER_LEVEL = 1e-3
"""A sample is an outlier where the model expects fewer than this many in a standard deviation."""

ZERO_PEAK_EDGE = 0.25
"""Samples under this many electrons are counted as the zero peak."""


class Evaluation(NamedTuple):
    statistics: Statistics  # without its parameters
    information: Float[Array, "*stacks 10"]  # a sample
    cubes: Float[Array, " *stacks"]  # of the signal less the exposure, in electrons
    chi_square: Float[Array, " *stacks"]  # in excess of what counting noise gives
    zeros: Float[Array, " *stacks"]  # samples in the zero peak


def evaluate(parameters: Parameters, histogram: Histogram, half_width: int | None) -> Evaluation:
    exposure, gain, bias, sigma = parameters
    blurred = parameters._replace(sigma=jnp.sqrt(sigma**2 + histogram.blur))
    noise_variance = (blurred.sigma * gain) ** 2
    counts, total = histogram.counts, jnp.maximum(histogram.total, 1.0)
    found = memberships(histogram.values, blurred, half_width)

    # Outliers are one more mixture component, flat and very faint.
    floor = OUTLIER_LEVEL * gain / (total * jnp.sqrt(exposure + noise_variance))
    belongs = found.density / (found.density + floor)
    weights = counts * belongs
    statistics = accumulate(None, found, weights, (counts * jnp.log(found.density + floor)).sum())

    chance = found.density * histogram.width
    expected, signal = chance * total, (histogram.values - bias) * gain
    return Evaluation(
        # The sums must describe the camera, not the bins.
        statistics._replace(dd=statistics.dd - statistics.samples * histogram.blur * gain**2),
        information=scoring.information(found, exposure, noise_variance, chance * belongs),
        cubes=(weights * (signal - exposure) ** 3).sum(),
        chi_square=(((weights - expected) ** 2 - weights * belongs) / (expected + 1)).sum(),
        zeros=jnp.where(signal < ZERO_PEAK_EDGE, weights, 0.0).sum(),
    )
