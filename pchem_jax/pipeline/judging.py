"""The tests behind the flags."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, UInt16

from pchem_jax.pipeline.kernels.evaluation import OUTLIER_LEVEL, ZERO_PEAK_EDGE
from pchem_jax.limits import MIN_FRAMES
from pchem_jax.pipeline.binning import Group
from pchem_jax.pipeline.climbing import peak_strength, read_noise
from pchem_jax.pipeline.priors import Pool
from pchem_jax.pipeline.windows import Windows
from pchem_jax.status import Status

STRENGTH_BLIND, STRENGTH_GUIDED = 16.0, 8.0
"""Noise makes a peak of strength s with chance exp(-s) at each frequency searched."""

MISFIT_HISTOGRAM, MISFIT_MOMENTS = 0.035, 0.01
"""Excess chi-square a sample that is a misfit: over the bins, and in the moments or between the stacks."""

MAX_DOUBT = 0.02
MAX_OUTLIERS = 0.05

COARSEST_GAIN = 0.55  # e- a bin, above which the bins cannot show peaks


def _piled(
    counts: np.ndarray, edge: np.ndarray, inward: int, window: Windows, at_limit: np.ndarray
) -> np.ndarray:
    """Whether samples pile up in an end bin that the rest of the histogram runs into."""
    pixels, total = np.arange(len(counts)), window.size - 2 * window.margin
    last, beside = counts[pixels, edge], counts[pixels, (edge + inward).clip(0, counts.shape[1] - 1)]
    piled = (last >= 3) & (at_limit | (last - beside > 3 * np.sqrt(last + beside))) & (total > 1)
    for pixel in np.flatnonzero(piled):
        inner = edge[pixel] + inward * np.arange(1, max(total[pixel] // 8, 2) + 1)
        attached = counts[pixel, inner.clip(0, counts.shape[1] - 1)].sum() >= 3
        piled[pixel] = last[pixel] > (0.002 if attached else 1.5 * MAX_OUTLIERS) * counts[pixel].sum()
    return piled


def screen(group: Group, moments: Any) -> UInt16[np.ndarray, " pixels"]:
    """The flags that the raw histograms show."""
    status = np.zeros(len(group), np.uint16)
    for stack, (counts, window) in enumerate(zip(group.counts, group.windows, strict=True)):
        frames, seen = group.samples[stack], moments.samples[:, stack]
        at_top, at_zero = (
            window.largest > group.full_scale[stack] - np.maximum(window.step, 1),
            window.smallest == 0,
        )
        stuck = (moments.variance[:, stack] < 0.06 * group.geometry.width[:, stack] ** 2) & (frames >= 16)
        fenced_off = seen < (1 - 1.5 * MAX_OUTLIERS) * frames
        empty = seen < (0.75 * MIN_FRAMES if stack == 0 else 1.5)
        top = _piled(counts, window.size - 1 - window.margin, -1, window, at_top)
        bottom = _piled(counts, window.margin, 1, window, at_zero)
        for flag, where in (
            (Status.NO_DATA, empty),
            (Status.STUCK, stuck & ~empty),
            (Status.SATURATED, (top & ~stuck) | (at_top & (stuck | fenced_off))),
            (Status.CLIPPED, (bottom & ~stuck) | (at_zero & stuck)),
        ):
            status[where] |= np.uint16(flag)
    return status


def outliers(group: Group, fit: Any) -> Float[np.ndarray, "pixels stacks"]:
    left_out: np.ndarray = np.maximum(group.samples - fit.shape.kept, 0)
    return left_out


def moment_residuals(
    fit: Any,
) -> tuple[Float[np.ndarray, "pixels stacks"], Float[np.ndarray, "pixels stacks"]]:
    """How far the second and third moments stray from Poisson's, in standard deviations of one sample."""
    exposure = fit.parameters.exposure.astype(float)
    variance = exposure + read_noise(fit.parameters)[:, None] ** 2
    second = fit.shape.variance - variance
    share = exposure / variance
    third = fit.shape.third - exposure - 3 * share * second
    floor = 30 / np.maximum(fit.shape.kept, 1)  # rare electrons are far from Gaussian in their sums
    return (
        second / np.sqrt(2 * variance**2 + exposure + floor),
        third / np.sqrt(6 * variance**3 + exposure * (1 + 3 * variance) + 4 * floor),
    )


def misfit(group: Group, fit: Any) -> Bool[np.ndarray, " pixels"]:
    """A departure from the model, in any stack, that is both large and beyond chance."""
    kept = fit.shape.kept
    filled = 6 * np.sqrt(np.abs(fit.shape.variance)) / (fit.parameters.gain[:, None] * group.geometry.width)
    by_bins = fit.shape.chi_square > np.maximum(MISFIT_HISTOGRAM * kept, 4.5 * np.sqrt(2 * filled + 30))
    second, third = moment_residuals(fit)
    by_moments = np.maximum(kept * (second**2 + third**2), fit.shape.discord) > np.maximum(
        MISFIT_MOMENTS * kept, 20
    )
    found: np.ndarray = ((by_bins | by_moments) & (kept > 0.75 * MIN_FRAMES)).any(1)
    return found


def _beyond_gaussian(group: Group, fit: Any) -> Float[np.ndarray, " pixels"]:
    """The log-likelihood by which the fit beats one Gaussian a stack."""
    kept = fit.shape.kept
    spread = np.sqrt(np.abs(fit.shape.variance) + 1e-12) / fit.parameters.gain[:, None]
    gaussian = -kept * np.log(np.sqrt(2 * np.pi * np.e) * spread)
    gaussian += (group.total - kept) * np.log(OUTLIER_LEVEL / (np.maximum(group.total, 1) * spread))
    lead: np.ndarray = fit.log_likelihood - gaussian.sum(1)
    return lead


def shows_peaks(group: Group, fit: Any, pool: Pool) -> Bool[np.ndarray, " pixels"]:
    """Whether the peaks are beyond chance, and are not just the camera's own codes."""
    gain = fit.parameters.gain
    needed = np.where(pool.expects(gain / group.unit), STRENGTH_GUIDED, STRENGTH_BLIND)
    found: np.ndarray = (peak_strength(fit) > needed) & (_beyond_gaussian(group, fit) > 0.6 * needed)
    return found & (fit.errors.gain < 0.1 * gain) & (gain < COARSEST_GAIN)


def zero_peak_counts(fit: Any) -> tuple[Float[np.ndarray, " pixels"], Float[np.ndarray, " pixels"]]:
    """Samples seen in the zero peak, and about how many the fit expects there."""
    inside = 1 / (1 + np.exp(-1.7 * np.minimum(ZERO_PEAK_EDGE / read_noise(fit.parameters), 9)))
    return fit.shape.zeros.sum(1), inside * (fit.shape.kept * np.exp(-fit.parameters.exposure)).sum(1)


def zero_peak_seen(fit: Any) -> Bool[np.ndarray, " pixels"]:
    seen, expected = zero_peak_counts(fit)
    return (seen >= 10) & (seen > 0.55 * expected)


def _ambiguous(group: Group, fit: Any, doubt: np.ndarray, pool: Pool) -> Bool[np.ndarray, " pixels"]:
    seen, expected = zero_peak_counts(fit)
    missing = (seen < 0.5 * expected) & (expected - seen > 3.7 * np.sqrt(expected))
    # Unsteady light passes for a lower zero peak, so an unusual bias has to be seen to be believed.
    suspect = np.zeros(len(group), bool)
    if pool.bias and pool.bias.typical > 0.3:
        suspect |= pool.bias.at(group.offset + group.unit * fit.parameters.bias) < 0.03 * pool.bias.typical
    # On a sensor that strays from the model, the tails of the next peak can pass for a faint zero peak.
    faint = pool.poisson_in_doubt & ((expected < 0.01 * fit.shape.kept.sum(1)) | (seen < 0.7 * expected))
    found: np.ndarray = (doubt > MAX_DOUBT) | missing | faint | (suspect & ~zero_peak_seen(fit))
    return found


def judge(
    group: Group, fit: Any, peaks: np.ndarray, doubt: np.ndarray, pool: Pool
) -> UInt16[np.ndarray, " pixels"]:
    """The flags that the fit shows."""
    gain, joint = fit.parameters.gain, len(group.windows) > 1
    if joint:
        faint = ~peaks & ~(fit.errors.gain < 0.33 * gain)
        absent = np.zeros(len(group), bool)
    else:
        plausible = pool.expects(gain / group.unit) | (_beyond_gaussian(group, fit) > 2 * STRENGTH_BLIND)
        faint = ~peaks & (peak_strength(fit) > np.where(plausible, 3, 12)) & (fit.errors.gain < 0.1 * gain)
        absent = ~peaks & ~faint
    usable = ~faint & ~absent
    allowed = MAX_OUTLIERS * group.samples
    noisy = read_noise(fit.parameters) > max(3 * pool.read_noise, 0.6) if pool.read_noise else False
    status = np.zeros(len(group), np.uint16)
    for flag, where in (
        (Status.NO_PEAKS, absent),
        (Status.PEAKS_UNRESOLVED, faint),
        (Status.NOT_CONVERGED, usable & ~fit.converged),
        (Status.ZERO_PEAK_AMBIGUOUS, usable & peaks & _ambiguous(group, fit, doubt, pool)),
        (Status.MISFIT, (fit.converged | usable) & misfit(group, fit)),
        (Status.NOISY, usable & noisy),
        (Status.OUTLIERS, ~absent & (outliers(group, fit) > allowed + 4 * np.sqrt(allowed) + 1).any(1)),
    ):
        status[where] |= np.uint16(flag)
    return status
