"""Peak spacing against electron number, which shows a camera's nonlinearity.

Many pixels' samples are pooled in electrons, and fitted with peaks whose places and heights are free.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from pchem_jax.parameters import Parameters
from pchem_jax.pipeline.binning import Group

UNEVEN = 0.02
"""The relative range of the spacings that is worth a warning."""

_CELLS = 25  # an electron
_MOST_PEAKS = 48
_LEAST_SAMPLES = 100  # in a peak
_ROUNDS = 6
_REACH = 10_000  # e-


def pooled_electrons(
    groups: list[Group], chosen: Bool[np.ndarray, " pixels"], fits: Parameters
) -> Float[np.ndarray, " cells"]:
    """The main stack's histogram of ``(value - bias) gain`` over the chosen pixels, in cells from -2 e-."""
    brightest = min(float(fits.exposure[chosen, 0].max(initial=0)), _REACH)
    length = int(brightest + 6 * np.sqrt(brightest) + 8) * _CELLS
    total = np.zeros(length)
    for group in groups:
        rows = np.flatnonzero(chosen[group.pixels])
        gain, bias = fits.gain[group.pixels[rows]] * _CELLS, fits.bias[group.pixels[rows]]
        first, step = (group.offset[rows] - bias) * gain + 2 * _CELLS, group.unit[rows] * gain
        cells = first[:, None] + step[:, None] * np.arange(group.counts[0].shape[1])
        total += np.bincount(
            cells.clip(0, length - 1).astype(int).ravel(), group.counts[0][rows].ravel(), length
        )
    return total


def _fit_peaks(
    x: np.ndarray, counts: np.ndarray, electrons: np.ndarray, heights: np.ndarray, widths: np.ndarray
) -> tuple[Float[np.ndarray, " peaks"], Float[np.ndarray, "peaks peaks"]]:
    """The peaks' places and their covariance, by Fisher scoring. Each peak is a blend of ``widths``."""
    places, scale, peaks = electrons.astype(float), 1.0, len(electrons)
    # Weak priors keep a peak without samples in its place.
    ridge = np.diag(np.r_[np.full(peaks, 25.0), np.full(peaks + 1, 0.25)])
    for _ in range(_ROUNDS):
        width = scale * widths[:, None, None]
        z = ((x[:, None] - places) / width).clip(-12, 12)
        bells = np.exp(-0.5 * z * z) * (heights / (width * np.sqrt(2 * np.pi) * _CELLS * len(widths)))
        shares = bells.sum(0)
        expected = shares.sum(1) + 0.01 + 1e-5 * counts.max()
        slopes = np.c_[(bells * z / width).sum(0), shares, (bells * (z * z - 1)).sum((0, 2))]
        covariance = np.linalg.inv(np.einsum("ij,ik->jk", slopes / expected[:, None], slopes) + ridge)
        step = covariance @ (slopes * (counts / expected - 1)[:, None]).sum(0)
        places = places + step[:peaks].clip(-0.1, 0.1)
        heights, scale = (
            heights * np.exp(step[peaks:-1].clip(-1, 1)),
            scale * np.exp(step[-1].clip(-0.1, 0.1)),
        )
        if np.abs(step[:peaks] / np.sqrt(covariance.diagonal()[:peaks])).max() < 0.2:
            break
    return places, covariance[:peaks, :peaks]


def find_spacing(pooled: Float[np.ndarray, " cells"], fits: Parameters) -> dict[str, Any] | None:
    """The spacing, in DN, from each well-filled peak to the next."""
    if not len(fits.gain):
        return None
    x = (np.arange(len(pooled)) + 0.5) / _CELLS - 2
    totals = np.bincount(np.rint(x[1:-1]).clip(0).astype(int), pooled[1:-1])
    # A peak that holds far more than Poisson expects is made of outliers.
    k, exposures = (
        np.arange(len(totals)),
        np.quantile(fits.exposure[:, 0], np.linspace(0.01, 0.99, 32))[:, None],
    )
    expected = totals.sum() * np.exp(k * np.log(exposures) - exposures - np.log(k.clip(1)).cumsum()).mean(0)
    filled = np.flatnonzero((totals >= _LEAST_SAMPLES) & (totals < 2 * expected))
    if len(filled) < 3:
        return None
    middle = int(np.searchsorted(totals.cumsum(), totals.sum() / 2))
    first = max(filled[0] - 1, middle - _MOST_PEAKS // 2, 0)
    electrons = np.arange(first, min(filled[-1] + 2, first + _MOST_PEAKS, len(totals)))
    inside = (x > (first - 0.2 if first else -1.0)) & (x < electrons[-1] + 0.2)
    widths = np.quantile(fits.sigma * fits.gain, [0.1, 0.5, 0.9])
    places, covariance = _fit_peaks(x[inside], pooled[inside], electrons, totals[electrons] + 1, widths)

    gaps, variance = np.diff(places), covariance.diagonal()
    errors = np.sqrt(np.abs(variance[1:] + variance[:-1] - 2 * covariance.diagonal(1)))
    known = (errors < 0.03) & np.isin(electrons[1:], filled) & np.isin(electrons[:-1], filled)
    known[0], known[-1] = known[0] & (first == 0), False  # the fit sees only part of its outermost peaks
    if known.sum() < 2:
        return None
    gaps, errors, gain = gaps[known], errors[known], float(np.median(fits.gain))
    sure_range = (gaps - 3 * errors).max() - (gaps + 3 * errors).min()
    return {
        "electrons": electrons[:-1][known].tolist(),
        "spacing": (gaps / gain).tolist(),
        "stderr": (errors / gain).tolist(),
        "widest": int(electrons[:-1][known][(gaps - 3 * errors).argmax()]),
        "narrowest": int(electrons[:-1][known][(gaps + 3 * errors).argmin()]),
        "uneven": bool(sure_range > UNEVEN),
    }
