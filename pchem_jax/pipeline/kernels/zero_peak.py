"""Which peak is zero. Calling another peak zero, ``(exposure + j, bias - j / gain)``, is a local maximum too.

These functions take JAX or NumPy arrays, of one pixel or of many.
"""

from typing import Any

from pchem_jax.parameters import Parameters

LEAST_EXPOSURE = 0.005
"""Where a shifted exposure starts when it would be zero or less."""


def shift(parameters: Parameters, peaks: Any) -> Parameters:
    """Put the zero peak ``peaks`` electrons lower; the exposures have a last axis of stacks."""
    exposure, gain, bias, sigma = parameters
    return Parameters((exposure + peaks[..., None]).clip(LEAST_EXPOSURE), gain, bias - peaks / gain, sigma)


def variance_weight(count: Any, exposure: Any, noise_variance: Any) -> Any:
    """One over the sampling variance of a stack's variance, in electrons."""
    return count / (2 * (exposure + noise_variance) ** 2 + exposure)
