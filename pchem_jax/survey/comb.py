"""The comb of peaks in the power spectrum summed over pixels. It holds under any light, and however faint."""

from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage
from jaxtyping import Float

from pchem_jax.models.spectrum import SensorComb
from pchem_jax.robust import median, thinned
from pchem_jax.survey.trial import Found, Trial

_UNKNOWN_WIDTH = 0.04  # of the pixels' gains, before any is fitted
_FINEST = 0.4  # cycles a bin
_FLANKS = (0.6, 1.4)  # of a bump's frequency, where the next bumps do not reach
_SURE, _TAIL = 4.5, 7.5  # standard errors of a bump, and the more that the long tail of one pixel needs
_CONTRAST = 1.05  # of a bump over its flanks; a twentieth of the pixels under light gives this
_CODES, _AT_A_CODE = np.array([1 / 8, 1 / 4, 1 / 3, 3 / 8]), 0.01  # a converter's own patterns, cycles a bin
_ENVELOPE = 3.5  # times the sharpest bump's blur; shot noise blurs any structure of the light by more
_NOISIEST = 0.56  # e-, above which no sample of pixels shows a comb
_STUCK, _WIDER = 0.9, 2.5  # of a pixel's samples in one bin; and times the usual bin, that make a defect
_SKEWED = 0.5  # a histogram of under one electron of spread is, if it has peaks
_BLURRED = 1.8  # times the darkest stack's spread, that a bend or unlit pixels may make a comb seem blurred
_BRIGHT = 1.5  # e- squared of variance, from which a bump has a top of its own
_RIPPLES = (0.17, 0.5)  # in log frequency, where a comb has no like bump, and a sharp edge's ripples do
_ROUGH = 0.02  # of the gain at one electron of variance, which the correction for the noise leaves
_LEAST_SPREAD = 0.01  # of the pixels' gains
_FEW, _WIDTH_PIXELS = 128, 512


class _Power(NamedTuple):
    """The lead's mean power above the counting noise. Frequencies are counted in its ``step``."""

    power: Float[np.ndarray, " frequencies"]
    step: float  # cycles a DN
    samples: float  # of a pixel
    pixels: int
    variance: float  # of the typical histogram, DN squared
    skew: float


def _spread(centres: np.ndarray, counts: np.ndarray) -> tuple[float, float]:
    """The typical histogram's variance and skewness."""
    shares = counts / counts.sum(1, keepdims=True)
    apart = centres - (shares * centres).sum(1, keepdims=True)
    variance = (shares * apart**2).sum(1)
    return median(variance), median((shares * apart**2 * apart).sum(1) / variance**1.5)


def _summed_power(trial: Trial) -> _Power | None:
    centres, counts = trial.histograms(0, np.arange(trial.pixels))
    widths, samples = centres[:, 1] - centres[:, 0], counts.sum(1, dtype=float)
    rows = (
        (samples > median(samples) / 2)
        & (counts.max(1) < _STUCK * samples)
        & (widths < _WIDER * median(widths))
    )
    if not (rows := np.flatnonzero(rows)).size:
        return None
    size, width, samples = 4 * counts.shape[1], median(widths[rows]), samples[rows, None]
    power = (np.abs(scipy.fft.rfft(counts[rows], size)) ** 2 - samples) / samples**2
    at = np.arange(power.shape[1])
    for row in np.flatnonzero(~np.isclose(widths[rows], width, 1e-4, 0)):
        power[row] = np.interp(at * (widths[rows[row]] / width), at, power[row], right=0)
    few = thinned(rows, _FEW)
    spread = _spread(centres[few], counts[few])
    return _Power(power.mean(0), 1 / (size * width), median(samples[:, 0]), len(power), *spread)


def find_comb(trial: Trial) -> Found | None:
    """The tallest bump that is neither the light's own structure nor the converter's."""
    if not (summed := _summed_power(trial)):
        return None
    power, step, samples, pixels, variance, skew = summed
    whole, chance = np.arange(len(power)), 1 / (samples * np.sqrt(pixels))
    at, logs = np.arange(4, int(_FINEST * 2 * len(power))), np.log(power.clip(chance / 2))
    # One peak alone has a logarithm that is straight in the frequency squared.
    lower, upper = (np.interp(at * flank, whole, logs) for flank in _FLANKS)
    flanks = np.exp(lower + (upper - lower) * (1 - _FLANKS[0] ** 2) / (_FLANKS[1] ** 2 - _FLANKS[0] ** 2))
    above, spread = power[at] - flanks + chance / 2, variance * (at * step) ** 2  # in that comb's electrons
    sure = above / (chance * np.sqrt(1 + 2 * samples * flanks))
    noise = np.sqrt(-logs[at].clip(max=-1e-6)) / (2 * np.pi)
    is_bump = (
        (sure > _SURE + _TAIL / np.sqrt(pixels)) & (power[at] > _CONTRAST * flanks) & (noise < _NOISIEST)
    )
    is_bump &= (spread > 1) | (skew > _SKEWED)  # or it is a ripple of the envelope
    if trial.stacks > 1:  # a peak is no wider than a whole stack
        is_bump &= noise / (at * step) < _BLURRED * np.sqrt(
            _spread(*trial.histograms(-1, thinned(np.arange(trial.pixels), _FEW)))[0]
        )
    for turn in (logs[at], logs[at] - np.log(flanks)):
        tops = np.r_[False, (turn[1:-1] > turn[:-2]) & (turn[1:-1] >= turn[2:]), False]
        if (is_bump & tops).any():
            break
    is_bump &= tops
    of_codes = (np.abs(at[:, None] / (2 * (len(power) - 1) * _CODES) - 1) < _AT_A_CODE).any(1)
    if not (bumps := np.flatnonzero(is_bump & ~(of_codes & (is_bump & ~of_codes).any()))).size:
        return None
    blur = (noise / at)[bumps]
    best = (bumps := bumps[blur < _ENVELOPE * blur.min()])[logs[at[bumps]].argmax()]

    apart = np.abs(np.log(at[bumps] / at[best]))
    if (power[at[bumps]][(apart > _RIPPLES[0]) & (apart < _RIPPLES[1])] > power[at[best]] / 3).any():
        return None

    # A bell of the bump's own width finds its top. The noise tilts that toward lower frequencies.
    reach = at[best] * np.hypot(1 / (2 * np.pi * np.sqrt(2 * max(spread[best], 1))), _LEAST_SPREAD)
    smooth = scipy.ndimage.gaussian_filter1d(
        above if spread[best] > _BRIGHT else power[at] / flanks, reach / 1.5
    )
    near = np.flatnonzero(np.abs(at - at[best]) < 2 * reach)
    top = near[smooth[near].argmax()].clip(1, len(at) - 2)
    left, middle, right = smooth[top - 1 : top + 2]
    centre = at[top] + np.clip((right - left) / (2 * max(2 * middle - left - right, 1e-30)), -1, 1)
    gain = centre * step / (1 - noise[best] ** 2 / spread[best] * (spread[best] > _BRIGHT))
    error = 1.5 * reach / (centre * sure[best]) + _ROUGH / max(spread[best], 1)
    return Found(
        SensorComb(gain, _UNKNOWN_WIDTH, noise[best]), float(error), float(samples * power[at[best]])
    )


def widening(trial: Trial, stack: int, gain: Float[np.ndarray, " pixels"]) -> tuple[float, float]:
    """How much a stack's peaks have gained in variance (e- squared) for each electron, and its error.

    It compares the combs of the histogram's lower and upper halves, in the pixels that have a ``gain``.
    """
    rows = thinned(np.flatnonzero(gain > 0), _WIDTH_PIXELS)
    centres, counts = trial.histograms(stack, rows)
    electrons, samples = (centres - centres[:, :1]) * gain[rows, None], counts.sum(1, keepdims=True).clip(1)
    electrons -= (counts * electrons).sum(1, keepdims=True) / samples
    spread = np.sqrt((counts * electrons**2).sum(1, keepdims=True) / samples).clip(1)
    upper, halves = (1 + np.tanh(electrons / spread)) / 2, []
    for share in (1 - upper, upper):
        weights = counts * share / (counts * share).sum(1, keepdims=True)
        power = np.abs((weights * np.exp(2j * np.pi * electrons)).sum(1)) ** 2 - (
            weights**2 / counts.clip(1)
        ).sum(1)
        halves.append((power, np.nanmean((weights * electrons).sum(1))))
    (low, first), (high, last) = halves
    scale = 1 / (4 * np.pi**2 * (last - first))
    error = np.nanstd(low - high) / (np.nanmean(low + high) / 2 * np.sqrt(len(rows)))
    return float(scale * np.log(np.nanmean(low) / np.nanmean(high))), float(scale * error)
