"""Histograms of many pixels, grouped by length so that a few compiled sizes serve all."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import csr_array

from pchem_jax.pipeline.kernels.model import Histogram
from pchem_jax.parameters import Parameters
from pchem_jax.pipeline.engine import Engine, aligned
from pchem_jax.pipeline.packing import Packed, take
from pchem_jax.pipeline.samples import Chunk, Samples
from pchem_jax.pipeline.windows import CAPACITIES, NARROW, Windows

MOST_PASSES = 48

_BLOCK = 2**16 // NARROW  # pixels whose histograms a 16-bit index reaches
_FRAMES_AT_ONCE = 1024


@dataclass
class Group:
    """Pixels whose histograms have the same lengths, one histogram a stack.

    The kernels see values in bins of the first stack, from its first bin: ``DN = offset + unit * value``.
    """

    pixels: Int[np.ndarray, " pixels"]
    windows: list[Windows]
    counts: list[Float[np.ndarray, "pixels bins"]]
    resident: list[Any]  # the same counts, where the engine reads them
    samples: Float[np.ndarray, " stacks"]
    full_scale: list[float]  # each stack's largest possible value

    def __post_init__(self) -> None:
        self.offset: Float[np.ndarray, " pixels"] = self.windows[0].origin
        self.unit: Float[np.ndarray, " pixels"] = self.windows[0].width
        origin, width, step = (
            np.stack([getattr(window, name) for window in self.windows], 1)
            for name in ("origin", "width", "step")
        )
        unit = self.unit[:, None]
        scaled = ((origin - self.offset[:, None]) / unit, width / unit, (width**2 - step**2) / (12 * unit**2))
        self.total: Float[np.ndarray, "pixels stacks"] = np.tile(self.samples, (len(unit), 1))
        for stack, (counts, window) in enumerate(zip(self.counts, self.windows, strict=True)):
            self.total[~window.whole, stack] = counts[~window.whole].sum(1)
        parts = (part.clip(-1e12, 1e12).astype(np.float32) for part in (*scaled, self.total))
        self.geometry: Any = Histogram(None, *parts)  # type: ignore[arg-type]
        self.packed_geometry = Packed.of(self.geometry)
        self.patience = np.full(len(unit), MOST_PASSES)

    def __len__(self) -> int:
        return len(self.pixels)

    def in_dn(self, parameters: Parameters) -> Parameters:
        exposure, gain, bias, sigma = parameters
        return Parameters(exposure, gain / self.unit, self.offset + self.unit * bias, sigma * self.unit)


def _tally(
    index: Int[np.ndarray, " samples"], weights: Float[np.ndarray, " n"], out: Float[np.ndarray, "rows bins"]
) -> Float[np.ndarray, "rows bins"]:
    """``np.bincount`` into ``out``, without the passes that check and widen the index and double its time.

    Densifying a sparse row adds up its duplicates. The callers' indices are in range by construction.
    """
    row = csr_array(
        (weights[: index.size], index.ravel(), np.array([0, index.size], np.int32)), shape=(1, out.size)
    )
    row.toarray(out=out.reshape(1, -1))
    return out


def _add_narrow(
    chunk: Chunk,
    lowest: Float[np.ndarray, " pixels"],
    plain: Bool[np.ndarray, " pixels"],
    groups: list[tuple[np.ndarray, np.ndarray]],
) -> None:
    """Count integers code by code, in cache-sized blocks, into each group's histograms."""
    ones = np.ones(_BLOCK * min(len(chunk), _FRAMES_AT_ONCE), np.float32)
    buffer, found = np.empty(len(ones), np.int32), np.empty((_BLOCK, NARROW), np.float32)
    # A 16-bit sum wraps, and so stays in range whatever the values.
    shifts = (np.arange(len(lowest)) % _BLOCK * NARROW - np.where(plain, lowest, 0).astype(np.int64)).astype(
        np.uint16
    )
    firsts = np.arange(0, len(lowest) + _BLOCK, _BLOCK)
    bounds = [np.searchsorted(pixels, firsts).tolist() for pixels, _ in groups]
    for number, first in enumerate(firsts[:-1].tolist()):
        block = slice(first, first + _BLOCK)
        others = np.flatnonzero(~plain[block])
        for frame in range(0, len(chunk) if len(others) < len(plain[block]) else 0, _FRAMES_AT_ONCE):
            values = chunk[frame : frame + _FRAMES_AT_ONCE, block]
            index = buffer[: values.size].reshape(values.shape)
            np.add(values, shifts[block], out=index, dtype=np.uint16, casting="unsafe")
            if len(others):
                index[:, others] = others * NARROW
            _tally(index, ones, found)[others] = 0
            for (pixels, counts), bound in zip(groups, bounds, strict=True):
                rows = slice(bound[number], bound[number + 1])
                if rows.start < rows.stop:
                    members = slice(None) if rows.stop - rows.start == _BLOCK else pixels[rows] - first
                    counts[rows, :NARROW] += found[members, : counts.shape[1]]


def _add_any(
    chunk: Chunk,
    weights: np.ndarray | None,
    columns: np.ndarray,
    windows: Windows,
    counts: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Count values of any type in bins of any width; the rest go to a spare bin and are dropped."""
    stride = counts.shape[1] + 1
    at_once = int(np.clip(2**16 // len(chunk), 1, 128))
    for first in range(0, len(rows), at_once):
        part = rows[first : first + at_once]
        index = chunk[:, columns[part]] - (windows.lowest - windows.step / 2)[part]
        with np.errstate(over="ignore"):
            index /= windows.width[part]
        index[~((index >= 0) & (index < windows.size[part]))] = stride - 1
        flat = (index.astype(np.int32) + np.arange(len(part), dtype=np.int32) * stride).ravel()
        each = (
            np.ones(len(flat), np.float32)
            if weights is None
            else np.repeat(weights.astype(np.float32), len(part))
        )
        counts[part] += _tally(flat, each, np.empty((len(part), stride), np.float32))[:, :-1]


def _bin_on_host(
    samples: Samples, windows: Windows, groups: list[tuple[np.ndarray, int]]
) -> list[np.ndarray]:
    filled = [(pixels, aligned((len(pixels), capacity), np.zeros)) for pixels, capacity in groups]
    plain = np.zeros(len(windows.size), bool)
    if samples.dtype.kind in "iu" and samples.weights is None:
        plain[np.concatenate([pixels for pixels, _ in groups])] = True
        plain &= windows.whole & (windows.width == 1) & (windows.size <= NARROW)
    for chunk in samples.chunks():
        if plain.any():
            _add_narrow(chunk, windows.lowest, plain, filled)
        for pixels, counts in filled:
            if (rest := np.flatnonzero(~plain[pixels])).size:
                _add_any(chunk, samples.weights, pixels, take(windows, pixels), counts, rest)
    return [counts for _, counts in filled]


def _waves(windows: Sequence[Windows], allowance: int) -> Iterator[list[tuple[np.ndarray, np.ndarray]]]:
    """Groups of pixels with their histograms' lengths, as many at a time as fit in ``allowance`` bytes.

    A pixel's lengths depend on its own data alone, so its result does not depend on its neighbours. Every
    stack has either the shortest length or the pixel's longest, which keeps compilations few.
    """
    rungs = np.stack([np.searchsorted(CAPACITIES, window.size) for window in windows], 1)
    longest = rungs.max(1, keepdims=True)
    rungs = np.where(rungs == 0, 0, longest) if len(windows) <= 2 else np.broadcast_to(longest, rungs.shape)
    keys = rungs[:, 0] * len(CAPACITIES) + rungs[:, -1]
    wave: list[tuple[np.ndarray, np.ndarray]] = []
    room = allowance
    for key in np.unique(keys):
        pixels = np.flatnonzero(keys == key)
        capacities = CAPACITIES[rungs[pixels[0]]]
        each = 4 * int(capacities.sum())
        at_once = max(allowance // each, 64)
        for part in (pixels[first : first + at_once] for first in range(0, len(pixels), at_once)):
            if wave and len(part) * each > room:
                yield wave
                wave, room = [], allowance
            wave.append((part, capacities))
            room -= len(part) * each
    yield wave


def histograms(
    stacks: Sequence[Samples], windows: Sequence[Windows], engine: Engine, allowance: int
) -> Iterator[Group]:
    """Bin every pixel, on the device where the engine and the data's type allow."""
    totals = np.array([samples.count for samples in stacks], float)
    full_scale = [
        np.inf if samples.dtype.kind == "f" else float(np.iinfo(samples.dtype).max) for samples in stacks
    ]
    for wave in _waves(windows, allowance):
        resident = []
        for index, (samples, window) in enumerate(zip(stacks, windows, strict=True)):
            groups = [(pixels, int(capacities[index])) for pixels, capacities in wave]
            binned = engine.bin_frames(samples, window, groups)
            resident.append(binned or [engine.place(part) for part in _bin_on_host(samples, window, groups)])
        for (pixels, _), *counts in zip(wave, *resident, strict=True):
            on_host = [np.asarray(part)[: len(pixels)] for part in counts]
            yield Group(
                pixels, [take(window, pixels) for window in windows], on_host, counts, totals, full_scale
            )
