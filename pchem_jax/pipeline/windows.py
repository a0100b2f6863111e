"""Each pixel's bins: where they start, how wide they are, and how many.

A bin is one code of the camera wherever that is practical, so the histogram loses nothing. A pixel with a
wide range is fenced around its bulk, so that a cosmic ray costs no resolution, and very wide or continuous
data get at least 256 bins across their central 84%.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from pchem_jax.limits import MAX_VALUE
from pchem_jax.pipeline.samples import PROBE_FRAMES, Chunk, Samples

PIECE = 160
CAPACITIES = np.array([64, *(PIECE * 2**power for power in range(6))])
"""The lengths that histograms are padded to: a short one, and whole numbers of pieces."""

NARROW = 256
"""A pixel that spans fewer codes than this is binned whole."""

_BULK_BINS = 256
_FENCE_BELOW, _FENCE_ABOVE = 2.2, 20.0  # in widths of the bulk; faint light leaves real peaks far above it
_SORTED_AT_ONCE = 512


class Windows(NamedTuple):
    """One stack's bins. A value x falls in bin ``floor((x - lowest + step / 2) / width)``."""

    lowest: Float[np.ndarray, " pixels"]
    step: Float[np.ndarray, " pixels"]  # between the camera's codes; zero for continuous data
    width: Float[np.ndarray, " pixels"]
    size: Int[np.ndarray, " pixels"]
    margin: Int[np.ndarray, " pixels"]  # empty bins at each end
    whole: Bool[np.ndarray, " pixels"]  # no sample falls outside, or is not a number
    smallest: Float[np.ndarray, " pixels"]  # of all samples, fenced or not
    largest: Float[np.ndarray, " pixels"]

    @property
    def origin(self) -> Float[np.ndarray, " pixels"]:
        """The centre of the first bin."""
        return self.lowest + (self.width - self.step) / 2


class Bulk(NamedTuple):
    """The 8%, 50% and 92% points, which 5% of outliers cannot move far, and the code step."""

    low: Float[np.ndarray, " pixels"]
    median: Float[np.ndarray, " pixels"]
    high: Float[np.ndarray, " pixels"]
    step: Float[np.ndarray, " pixels"]
    crest: Float[np.ndarray, " pixels"]  # the fifth largest value


def _code_step(gaps: Float[np.ndarray, "pixels gaps"]) -> Float[np.ndarray, " pixels"]:
    """The step of the lattice that sorted floats lie on, or zero."""
    least = np.where(gaps > 0, gaps, np.inf).min(1, initial=np.inf)
    steps = np.rint(gaps / least[:, None]).sum(1)
    step = gaps.sum(1) / np.maximum(steps, 1)
    multiples = gaps / np.where(step > 0, step, 1)[:, None]
    on_lattice = np.abs(multiples - np.rint(multiples)).max(1, initial=0) < 0.05
    return np.where(on_lattice & (steps < 2**24), step, 0.0)


def find_bulk(probe: Chunk, columns: Int[np.ndarray, " pixels"], *, unit_step: bool = False) -> Bulk:
    found = np.zeros((5, len(columns)))
    for first in range(0, len(columns), _SORTED_AT_ONCE):
        part = slice(first, first + _SORTED_AT_ONCE)
        rows = np.ascontiguousarray(probe[:, columns[part]].T)
        usable = np.full(len(rows), rows.shape[1])
        if rows.dtype.kind == "f":
            rows = np.where(np.abs(rows) <= np.float64(MAX_VALUE), rows, np.nan)
            usable = np.isfinite(rows).sum(1)
        rows.sort(1)
        ranks = np.rint(np.array([0.08, 0.5, 0.92]) * np.maximum(usable - 1, 0)[:, None]).astype(int)
        points = np.take_along_axis(rows, ranks, 1)
        found[:3, part] = np.nan_to_num(points.T.astype(float))
        found[4, part] = rows[np.arange(len(rows)), np.maximum(usable - 5, 0)]
        if unit_step:
            found[3, part] = 1
            continue
        central = np.fmin(np.fmax(rows, points[:, :1]), points[:, 2:])
        central = np.where(np.isnan(rows), points[:, 2:], central)
        if rows.dtype.kind == "f":
            found[3, part] = _code_step(np.nan_to_num(np.diff(central.astype(float))))
        else:
            found[3, part] = np.maximum(np.gcd.reduce(np.diff(central.astype(np.int64)), axis=1), 1)
    return Bulk(*found)


def _extremes(samples: Samples) -> tuple[np.ndarray, np.ndarray]:
    smallest, largest = np.array(np.inf), np.array(-np.inf)
    for chunk in samples.chunks():
        low, high = (np.fmin, np.fmax) if chunk.dtype.kind == "f" else (np.minimum, np.maximum)
        smallest, largest = np.fmin(smallest, low.reduce(chunk)), np.fmax(largest, high.reduce(chunk))
    return smallest.clip(-2 * MAX_VALUE, 2 * MAX_VALUE), largest.clip(-2 * MAX_VALUE, 2 * MAX_VALUE)


def _extremes_within(
    samples: Samples, columns: Int[np.ndarray, " pixels"], fence: Float[np.ndarray, "2 pixels"]
) -> Float[np.ndarray, "2 pixels"]:
    found = fence[::-1].copy()
    for chunk in samples.chunks() if len(columns) else ():
        at_once = max(1, 2**18 // len(chunk))
        for part in (slice(first, first + at_once) for first in range(0, len(columns), at_once)):
            values = chunk[:, columns[part]].astype(float)
            inside = (values >= fence[0, part]) & (values <= fence[1, part])
            found[0, part] = np.minimum(found[0, part], values.min(0, where=inside, initial=np.inf))
            found[1, part] = np.maximum(found[1, part], values.max(0, where=inside, initial=-np.inf))
    return found


def _one_stack(samples: Samples, step: np.ndarray | None, *, unit_step: bool, padded: bool) -> Windows:
    smallest, largest = _extremes(samples)
    pixels = len(smallest)
    examined = np.flatnonzero(largest - smallest >= NARROW) if unit_step else np.arange(pixels)
    bulk = np.stack([smallest, smallest, smallest, np.ones(pixels), largest])
    if len(examined):
        bulk[:, examined] = find_bulk(samples.probe(), examined, unit_step=unit_step)
    low, median, high, own_step, crest = bulk
    step = own_step if step is None or unit_step else step
    wide = ~(np.abs(largest - smallest) < NARROW * step)
    breadth = np.maximum(high - low, step)

    ends = np.stack([smallest, largest])
    fence = np.stack([low - _FENCE_BELOW * breadth, high + _FENCE_ABOVE * breadth])
    if samples.count <= 4 * PROBE_FRAMES:  # the probe then shows whether anything but stray rays lies far out
        near = median + np.maximum(3.2 * (crest - median), NARROW / 2 * step)
        fence[1] = np.where(step > 0, np.fmin(fence[1], near), fence[1])
    fenced = wide & ~((smallest >= fence[0]) & (largest <= fence[1]) & (smallest <= largest))
    ends[:, fenced] = _extremes_within(samples, np.flatnonzero(fenced), fence[:, fenced])
    span = np.maximum(ends[1] - ends[0], 0.0)

    # Without peaks the information lies in the tails, so a joint fit's bins reach past the last sample:
    # to 3.3 standard deviations at least, and further where that costs nothing.
    sampled = max(np.sqrt(2 * np.log(max(samples.count, 2))) - 0.5, 0.8)
    padding, generous = (max(reach / sampled - 1, 0) / 2 * padded for reach in (3.3, 4.4))
    wanted, needed = np.where(wide, breadth / _BULK_BINS, 0), span * (1 + 2 * padding) / (CAPACITIES[-1] - 6)
    lattice = np.where(step > 0, step, 1.0)
    codes = np.maximum(np.maximum(np.floor(wanted / lattice), np.ceil(needed / lattice)), 1)
    width = np.where(step > 0, codes * step, np.maximum(wanted, needed))
    width = np.where(width > 0, width, 1.0)
    lowest = np.where(step > 0, median - np.rint((median - ends[0]) / lattice) * step, ends[0])
    size = np.floor(np.maximum(ends[1] - lowest + step / 2, 0) / width).astype(int) + 1
    capacity = CAPACITIES[np.searchsorted(CAPACITIES[:-1], size + 2 * np.ceil(padding * size))]
    margin = np.minimum(np.ceil(generous * size), np.maximum(capacity - size, 0) // 2).astype(int)
    size = np.minimum(size + 2 * margin, CAPACITIES[-1])
    return Windows(
        lowest - margin * width,
        step,
        width,
        size,
        margin,
        ~fenced & (samples.dtype.kind != "f"),
        smallest,
        largest,
    )


def choose_windows(stacks: Sequence[Samples], unit_steps: Sequence[bool]) -> list[Windows]:
    """The bins of every stack. One too short to show its code step takes that of the first."""
    windows: list[Windows] = []
    for samples, unit_step in zip(stacks, unit_steps, strict=True):
        step = windows[0].step if windows and samples.count < 64 else None
        windows.append(_one_stack(samples, step, unit_step=unit_step, padded=len(stacks) > 1))
    return windows
