"""What a sample of pixels shows of a stack before any fit: spoiled frames, the code step, counted data."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from pchem_jax.errors import InputError
from pchem_jax.limits import MAX_VALUE
from pchem_jax.pipeline.samples import Chunk, PatchSamples

_FEWEST_VARYING = 16
_COMPARED_PIXELS = 256
_COUNTING_OFFSETS = (0.0, 200.0)  # that cameras add to a photon number


class SpoiledFrames(NamedTuple):
    blank: Int[np.ndarray, " blank"]
    repeated: Int[np.ndarray, " repeated"]


def _hashes(rows: Chunk) -> Int[np.ndarray, " rows"]:
    bits = np.ascontiguousarray(rows if rows.itemsize <= 8 else rows.astype(float))
    factors = np.random.default_rng(0).integers(2**63, size=bits.shape[1], dtype=np.uint64) * 2 + 1
    words = bits.view(f"u{bits.itemsize}").astype(np.uint64)
    hashes: np.ndarray = ((words ^ (words >> 29)) * factors).sum(1)
    return hashes


def spoiled_frames(samples: PatchSamples) -> SpoiledFrames:
    """Frames that are one value throughout, or the same as an earlier one, where chance cannot explain it."""
    none = np.zeros(0, int)
    probe = samples.probe()
    some = probe[:: max(len(probe) // 64, 1)]
    varying = np.flatnonzero((some != some[0]).any(0) & (some == some).any(0))
    columns = np.sort(varying[np.unique(_hashes(some[:, varying].T), return_index=True)[1]])
    if len(columns) < _FEWEST_VARYING:
        return SpoiledFrames(none, none)
    columns = columns[:: -(-len(columns) // _COMPARED_PIXELS)]

    # The bits that tell two frames apart, from how often a pixel agrees with itself in different frames.
    different = some[np.unique(_hashes(some[:, columns]), return_index=True)[1]][:, columns]
    agreements = (different == np.roll(different, 1, 0)).sum(0)
    if -np.log2((agreements + 0.5) / (len(different) + 0.5)).sum() < 2 * np.log2(samples.count) + 12:
        return SpoiledFrames(none, none)

    hashes, flat = [], []
    for chunk in samples.chunks():
        part = chunk[:, columns]
        hashes.append(_hashes(part))
        flat.append(~(np.fmin.reduce(part, 1) < np.fmax.reduce(part, 1)))
    blank, repeated = np.concatenate(flat), np.ones(samples.count, bool)
    repeated[np.unique(np.concatenate(hashes), return_index=True)[1]] = False
    return SpoiledFrames(np.flatnonzero(blank), np.flatnonzero(repeated & ~blank))


def uses_every_code(probe: Chunk) -> bool:
    if probe.dtype.kind == "f":
        return False
    some = probe[:: max(len(probe) // 64, 1), :: max(probe.shape[1] // 64, 1)].astype(np.int64)
    steps = np.gcd.reduce(some - some[0], axis=0)
    return bool((steps == 1).sum() > 0.9 * (steps > 0).sum())


def _is_poisson(values: Float[np.ndarray, "frames pixels"]) -> bool:
    """Whether mean, variance and third cumulant agree, and zero is as common as they say."""
    mean = values.mean(0)
    variance, third = (((values - mean) ** power).mean(0) for power in (2, 3))
    slack = 4 / np.sqrt(values.size)
    zeros, expected = (values == 0).mean(), np.exp(-mean).mean()
    return bool(
        abs(np.median(variance / mean) - 1) < 0.12 + 2 * slack
        and abs(np.median(third / variance) - 1) < 0.45 + slack * np.sqrt(6 * np.median(variance) + 10)
        and abs(zeros - expected)
        < 0.25 * expected + slack * np.sqrt(expected) + 1.5 / values.size * (expected > 1e-6)
    )


def refuse_counted(probe: Chunk, name: str) -> None:
    """Raise for photon-number data: whole numbers that are Poisson above an offset, at 1 DN an electron."""
    values = probe[:, :: max(probe.shape[1] // 64, 1)].astype(float)
    values = values[:, (np.abs(values) <= MAX_VALUE).all(0)]
    values = values[:, (values != values[0]).any(0)]
    if not values.size or (values != np.rint(values)).any():
        return
    lowest = float(np.quantile(values.min(0), 0.1, method="lower"))
    values = values[:, values.min(0) >= lowest]
    offsets = [offset for offset in _COUNTING_OFFSETS if offset <= lowest]
    offsets += [lowest] * bool((values == lowest).mean() > 0.01)
    if any(_is_poisson(values - offset) for offset in offsets):
        raise InputError(
            f"{name} holds photon-number data, already counted at 1 DN an electron, so nothing is left to "
            "fit. Switch the camera's photon-number mode off and record raw frames."
        )
