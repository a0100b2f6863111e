"""Starting points that need no input from the user.

The first comes from the transform's second peak. At low exposure there is no such peak, but the histogram
is skewed, and its cumulants give further starts; the likelihood chooses among them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from pchem_jax.pipeline.kernels.model import MIN_EXPOSURE, Histogram, Scalar, select
from pchem_jax.pipeline.kernels.moments import Moments, moments, transfer_gain
from pchem_jax.pipeline.kernels.spectrum import Comb, Guide, comb_at, second_peak, spectrum
from pchem_jax.pipeline.kernels.zero_peak import LEAST_EXPOSURE, variance_weight
from pchem_jax.parameters import Parameters

LOW_EXPOSURES = (0.06, 0.25, 0.8)


class Starts(NamedTuple):
    """A pixel's possible starts, and the evidence by which to choose."""

    peaks: Parameters  # from the transform
    strength: Scalar  # of the peak that it rests on
    transfer: Parameters  # from photon transfer; only with several stacks
    transfer_error: Scalar  # of its gain, relative
    held: Bool[Array, " stacks"]  # exposures that a fit from `transfer` cannot find
    faint: tuple[Parameters, ...]  # from the cumulants
    moments: Moments


def _on_comb(comb: Comb, stacks: Moments) -> Parameters:
    """Choose the zero peak that best matches each stack's variance with its exposure."""
    gain = comb.gain
    noise_variance = jnp.clip(comb.noise_variance, 1e-4, 0.25)
    by_variance = jnp.maximum(stacks.variance * gain**2 - noise_variance, 0.0)
    by_mean = (stacks.mean - stacks.mean[0]) * gain
    weights = variance_weight(stacks.samples, by_variance + 0.01, noise_variance)
    rough = (weights * (by_variance - by_mean)).sum() / weights.sum()
    exposure = comb.phase + jnp.round(rough - comb.phase)
    exposure = jnp.where(exposure < -0.15, exposure + 1, exposure).clip(LEAST_EXPOSURE)
    bias = stacks.mean[0] - exposure / gain
    if stacks.mean.shape[0] > 1:
        # A nearly dark stack pins the bias, and the peaks must then reach it in a whole number of steps.
        darkest = jnp.argmin(stacks.mean)
        anchor = stacks.mean[darkest] - by_variance[darkest] / gain
        anchored = (by_variance[darkest] < 0.7) & (exposure > 2)
        bias = jnp.where(anchored, anchor, bias)
        gain = jnp.where(anchored, exposure / (stacks.mean[0] - anchor), gain)
    return _through_means(gain, bias, noise_variance / gain**2, stacks)


def _through_means(gain: Scalar, bias: Scalar, variance: Scalar, stacks: Moments) -> Parameters:
    return Parameters(((stacks.mean - bias) * gain).clip(LEAST_EXPOSURE), gain, bias, jnp.sqrt(variance))


def _from_skew(exposure: Scalar | float, stacks: Moments) -> Parameters:
    """The start that has the first stack's mean, variance and third cumulant, at an assumed exposure."""
    variance = stacks.variance[0]
    spacing = jnp.exp(
        jnp.log(jnp.maximum(stacks.third[0], 0.05 * variance * jnp.sqrt(variance)) / exposure) / 3
    )
    spacing = jnp.minimum(spacing, jnp.sqrt(0.97 * variance / exposure))
    noise = jnp.clip(variance - exposure * spacing**2, 0.0, (0.45 * spacing) ** 2)
    return _through_means(1 / spacing, stacks.mean[0] - exposure * spacing, noise, stacks)


def _from_transfer(gain: Scalar, stacks: Moments) -> tuple[Parameters, Bool[Array, " stacks"]]:
    """Photon transfer, with the darkest stack's exposure taken from its skew where that can show it."""
    darkest = jnp.argmin(stacks.mean)
    variance, skew = stacks.variance[darkest] * gain**2, stacks.third[darkest] * gain**3
    doubt = jnp.sqrt(6 * variance**3 / stacks.samples[darkest])
    hidden = (doubt > 0.3) & (skew < 4 * doubt)
    exposure = jnp.where(hidden, 0.0, jnp.clip(skew, 0.02 * variance, 0.8 * variance))
    start = _through_means(
        gain, stacks.mean[darkest] - exposure / gain, (variance - exposure) / gain**2, stacks
    )
    held = hidden & (jnp.arange(stacks.mean.shape[0]) == darkest)
    return start._replace(exposure=jnp.where(held, MIN_EXPOSURE, start.exposure)), held


def find_starts(histogram: Histogram, guide: Guide, others: tuple[Moments, ...]) -> Starts:
    """Every start for a pixel, given its further stacks' moments. A ``guide`` of depth zero is blind."""
    each = [moments(histogram), *others]
    stacks: Moments = jax.tree.map(lambda *leaves: jnp.stack(leaves), *each)
    guides: tuple[Guide, ...] = (guide,)
    gain, error = guide.gain, jnp.asarray(jnp.inf)
    if others:
        gain, error = transfer_gain(stacks)
        guides = (guide, Guide(gain, error + 0.01, jnp.asarray(12.0)))

    found = spectrum(histogram, each[0])
    comb = second_peak(found, each[0], guides)
    # Where the sensor says where to look and no peak stands there, read the transform at that gain.
    in_doubt = (comb.strength + guide.log_prior(comb.gain) < 2) | (each[0].variance * guide.gain**2 < 0.6)
    comb = select((guide.depth > 0) & in_doubt, comb_at(found, each[0], guide.gain), comb)

    by_kurtosis = each[0].third ** 4 / jnp.maximum(each[0].fourth, 1e-3 * each[0].variance ** 2) ** 3
    exposures: list[Float[Array, ""] | float] = [jnp.clip(by_kurtosis, 1e-4, 2.0), *LOW_EXPOSURES]
    transfer, held = _from_transfer(gain, stacks)
    faint = tuple(_from_skew(exposure, stacks) for exposure in exposures)
    return Starts(_on_comb(comb, stacks), comb.strength, transfer, error, held, faint, stacks)
