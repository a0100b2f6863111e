"""The whole sensor's histogram, against the one that the maps predict."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.sparse import csr_array

from pchem_jax.parameters import Parameters
from pchem_jax.pipeline.binning import Group
from pchem_jax.pipeline.programs import mean_transform

PREDICTING_PIXELS = 4096
MISMATCH = 0.03
"""The share of samples, beyond chance, that must lie in the wrong bins for a warning."""

_SIZES = (256, 1024)


class Grid(NamedTuple):
    """Bins that all pixels share, in DN."""

    first: float  # the centre of the first
    width: float
    bins: int


def common_grid(groups: list[Group]) -> Grid:
    """Bins over the main stack's values, a whole number of the typical pixel's bins wide."""
    origin, width, size = (
        np.concatenate([getattr(group.windows[0], name) for group in groups])
        for name in ("origin", "width", "size")
    )
    typical = np.argsort(width)[len(width) // 2]
    low, high = np.quantile(origin, 0.05), np.quantile(origin + width * size, 0.95)
    span = 1.5 * (high - low) / width[typical]
    bins = _SIZES[int(span > _SIZES[0])]
    merged = np.ceil(span / bins)
    first = origin[typical] + width[typical] * np.floor((low - origin[typical]) / width[typical] - span / 8)
    return Grid(float(first + (merged - 1) / 2 * width[typical]), float(merged * width[typical]), bins)


def observed(group: Group, included: Bool[np.ndarray, " pixels"], grid: Grid) -> Float[np.ndarray, " bins"]:
    """The sum of the main stack's histograms. Pixels with the same bins are added up first."""
    window, rows = group.windows[0], np.flatnonzero(included)
    kinds, kind = np.unique((window.origin + 1j * window.width)[rows], return_inverse=True)
    exact = np.float32 if group.samples[0] * np.bincount(kind).max(initial=0) < 2**24 else np.float64
    adder = csr_array((np.ones(len(rows), exact), (kind, rows)), shape=(len(kinds), len(group)))
    counts = adder @ group.counts[0]
    # A pixel's bin that straddles two of the grid's is shared between them.
    widths = kinds.imag[:, None] / grid.width
    lower = (
        (kinds.real[:, None] - grid.first) / grid.width + 0.5 + widths * (np.arange(counts.shape[1]) - 0.5)
    )
    index = np.floor(lower + 1e-6)
    below = counts * np.minimum((index + 1 - lower) / widths, 1)
    index = index.clip(-2, grid.bins).astype(int).ravel() + 2
    shared = np.bincount(index, below.ravel(), grid.bins + 4) + np.bincount(
        index + 1, (counts - below).ravel(), grid.bins + 4
    )
    return shared[2:-2]


def _predicted(pixels: Parameters, grid: Grid) -> Float[np.ndarray, " bins"]:
    """The mean density, from the mean of the pixels' Fourier transforms."""
    exposure, gain, bias, sigma = pixels
    scaled = np.stack([exposure, gain * grid.width, (bias - grid.first) / grid.width, sigma / grid.width])
    # The transform is periodic, so a pixel far outside the grid would wrap into it.
    mean = scaled[2] + exposure / scaled[1]
    inside = (mean > 0) & (mean < grid.bins)
    slots = PREDICTING_PIXELS // 2
    weights = np.pad(inside / max(len(inside), 1), (0, slots - len(inside))).astype(np.float32)
    padded = np.pad(np.where(inside, scaled, 1), ((0, 0), (0, slots - len(inside))), constant_values=1)
    frequencies = np.fft.rfftfreq(grid.bins).astype(np.float32)
    transform = np.asarray(mean_transform(frequencies, Parameters(*padded.astype(np.float32)), weights))
    return np.fft.irfft(transform.astype(complex), grid.bins)


def compare(
    counts: np.ndarray, samples: float, pixels: Parameters, total: int, grid: Grid, step: float
) -> dict[str, Any] | None:
    """Compare ``counts`` of all ``total`` fitted pixels with the prediction from an even sample of them.

    The mismatch is the share of samples that would have to move. What chance gives, from counting and from
    the choice of pixels, is taken out, as are outliers: ``samples`` counts the rest.
    ``step`` is the camera's code step.
    """
    if not len(pixels.gain):
        return None
    pixels = pixels._replace(sigma=np.sqrt(pixels.sigma**2 + max(grid.width**2 - step**2, 0) / 12))
    halves = [Parameters(*(part[first::2] for part in pixels)) for first in (0, 1)]
    even, odd = (_predicted(half, grid) for half in halves)
    predicted = np.maximum(even * len(halves[0].gain) + odd * len(halves[1].gain), 0) * (
        samples / len(pixels.gain)
    )
    counting = np.sqrt(2 * predicted / np.pi).sum() / (2 * samples)
    choosing = np.abs(even - odd).sum() / 4 if total > len(pixels.gain) else 0.0
    distance = (np.abs(counts - predicted).sum() - max(counts.sum() - samples, 0)) / (2 * samples)
    mismatch = float(np.sqrt(max(distance**2 - counting**2 - choosing**2, 0)))
    return {
        "first": grid.first,
        "width": grid.width,
        "observed": np.rint(counts).astype(int).tolist(),
        "predicted": np.where(predicted > 1e-6 * predicted.max(), predicted, 0).round(2).tolist(),
        "mismatch": mismatch,
        "agrees": bool(mismatch < MISMATCH or distance < 2 * np.hypot(counting, choosing)),
    }
