"""Turning raw frames into electrons, a bounded block at a time."""

import dataclasses
from collections.abc import Iterator, Mapping
from contextlib import closing
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Float, Int

from pchem_jax.errors import InputError
from pchem_jax.files.readers import ReadOptions, Stack, open_stack
from pchem_jax.pipeline.programs import count_electrons, error_rates
from pchem_jax.pipeline.request import read_options

if TYPE_CHECKING:
    from pchem_jax.maps import Prior, SensorMaps

_FLAT = -1.0
_AT_ONCE = 2**16  # values in a call of the kernel
_BLOCK = 2**22  # samples read at once, unless one frame has more


def _prior(maps: "SensorMaps", exposure: "Prior") -> Float[np.ndarray, " pixels"]:
    if exposure is None:
        return maps.exposure.reshape(-1)
    if isinstance(exposure, str) and exposure == "flat":
        return np.broadcast_to(np.float32(_FLAT), maps.exposure.size)
    try:
        given = np.asarray(exposure, np.float32)
        spread = np.broadcast_to(given, maps.shape).reshape(-1)
    except (ValueError, TypeError):
        raise InputError(
            f"exposure must be 'flat', a number of electrons, or a map of shape {maps.shape}."
        ) from None
    if (given < 0).any() or not np.isfinite(given).any():
        raise InputError(
            "exposure must be a number of electrons, zero or more. For no prior at all, give 'flat'."
        )
    return spread


def _in_batches(kernel: Any, length: int, *parts: Any) -> np.ndarray:
    """A kernel over the last axis of its arguments, in calls of one size."""
    width = min(_AT_ONCE, 1 << (length - 1).bit_length())
    results = []
    with jax.enable_x64(False):
        for first in range(0, length, width):
            batch = [np.asarray(part[..., first : first + width], np.float32) for part in parts]
            padding = [[(0, 0)] * (part.ndim - 1) + [(0, width - part.shape[-1])] for part in batch]
            results.append(kernel(*map(np.pad, batch, padding)))
    return np.concatenate(results, axis=-1)[..., :length]


def open_frames(maps: "SensorMaps", frames: Any, options: ReadOptions) -> Stack:
    """Open frames of the mapped pixels. Whole frames are cut to the region that was mapped."""
    stack = open_stack(frames, options, min_frames=1)
    if (
        stack.shape[1:] != maps.shape
        and options.roi is None
        and list(stack.sensor_shape) == maps.summary["sensor_shape"]
    ):
        roi = [(first, first + size) for first, size in zip(maps.summary["origin"], maps.shape, strict=True)]
        stack.close()
        stack = open_stack(frames, dataclasses.replace(options, roi=roi), min_frames=1)
    if stack.shape[1:] != maps.shape:
        stack.close()
        raise InputError(
            "{} has frames of {} x {} pixels, and the maps have {} x {}. Give frames of the mapped pixels, "
            "or select them with --roi.".format(stack.name, *stack.shape[1:], *maps.shape)
        )
    return stack


def counted_blocks(
    maps: "SensorMaps", stack: Stack, exposure: "Prior"
) -> Iterator[Int[np.ndarray, "frames rows columns"]]:
    prior, (frames, rows, columns) = _prior(maps, exposure), stack.shape
    at_once = min(max(_BLOCK // (rows * columns), 1), 1 << (frames - 1).bit_length())

    def blocks() -> Iterator[np.ndarray]:
        for first in range(0, frames, at_once):
            raw = stack.read(slice(first, min(first + at_once, frames)), slice(0, rows), slice(0, columns))
            with np.errstate(invalid="ignore", over="ignore"):
                signal = ((raw - maps.bias) * maps.gain).astype(np.float32, copy=False).reshape(len(raw), -1)
            signal = np.pad(signal, ((0, at_once - len(raw)), (0, 0)))
            counts = _in_batches(count_electrons, rows * columns, signal, prior, maps.read_noise.reshape(-1))
            yield counts[: len(raw)].reshape(raw.shape)

    return blocks()


def count_frames(
    maps: "SensorMaps", frames: Any, exposure: "Prior", selection: Mapping[str, Any]
) -> Int[np.ndarray, "..."]:
    with closing(open_frames(maps, frames, read_options(selection, "count"))) as stack:
        counts, filled = np.empty(stack.shape, np.int32), 0
        for block in counted_blocks(maps, stack, exposure):
            counts[filled : filled + len(block)] = block
            filled += len(block)
    single: np.ndarray = counts[0]
    return single if getattr(frames, "ndim", 3) == 2 else counts


def error_rate_map(maps: "SensorMaps", exposure: "Prior") -> Float[np.ndarray, "rows columns"]:
    rates = _in_batches(error_rates, maps.gain.size, _prior(maps, exposure), maps.read_noise.reshape(-1))
    return rates.reshape(maps.shape)
