"""Running the kernels on one device, in batches sized for it."""

import logging
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int

from pchem_jax.errors import InputError
from pchem_jax.pipeline.packing import Packed
from pchem_jax.pipeline.programs import Kernel, bin_columns, gather_rows, program
from pchem_jax.pipeline.samples import Samples
from pchem_jax.pipeline.windows import Windows

Result = TypeVar("Result")

SMALLEST_BATCH = 8
_CACHE_FLOATS = 24_576  # a block's histograms; its dozen temporaries then stay in a core's cache
_GRID_COSTS = (1, 2, 2)  # in memory, of each k-grid
_SCALAR_COST = 64  # floats that a pixel needs besides its histograms
_BLOCKS, _CPU_BATCH = 16, 2048  # the most blocks, and pixels, in a call on a CPU
_TEMPORARIES = 24  # arrays the size of the histograms that a pass holds at once
_FRAMES_SENT = 1024

log = logging.getLogger("pchem_jax")


def _floor_power_of_two(value: int) -> int:
    return 1 << (max(value, SMALLEST_BATCH).bit_length() - 1)


def aligned(
    shape: tuple[int, int], make: Callable[..., np.ndarray] = np.empty
) -> Float[np.ndarray, "rows columns"]:
    """An array that JAX's CPU backend can read in place."""
    raw = make(shape[0] * shape[1] + 16, np.float32)
    skip = -raw.__array_interface__["data"][0] % 64 // 4
    return raw[skip : skip + shape[0] * shape[1]].reshape(shape)


def _padded(length: int) -> int:
    """The next power of two, so that few shapes are compiled."""
    return 1 << (max(length, 64) - 1).bit_length()


@dataclass
class Engine:
    """One device and how to feed it.

    With ``resident`` (a GPU) integer frames are sent once and binned there, the histograms stay there, and
    a batch is one large block. Without it (a CPU) a batch is walked in blocks that fit the cache.
    """

    device: jax.Device
    resident: bool
    memory: int = 2**30  # bytes of device memory that one thread may use
    largest_batch: int = 2**16

    def _sizes(self, bins: int, grid: int, pixels: int) -> tuple[int, int]:
        """The pixels in a call, and in each block of it."""
        cost = max(bins, _SCALAR_COST) * _GRID_COSTS[grid]
        if self.resident:
            batch = min(self.largest_batch, _floor_power_of_two(self.memory // (8 * _TEMPORARIES * cost)))
            while pixels * 16 <= batch and batch >= 1024:  # late rounds have few pixels left
                batch //= 16
            return batch, batch
        block = min(256, self.largest_batch, _floor_power_of_two(_CACHE_FLOATS // cost))
        return min(_BLOCKS * block, _CPU_BATCH, self.largest_batch), block

    def persevere(self, work: Callable[["Engine"], Result]) -> Result:
        """Do some work, and whenever the device runs out of memory do it again in batches half the size."""
        while True:
            try:
                return work(self)
            except (jax.errors.JaxRuntimeError, ValueError) as error:
                if not re.search("RESOURCE_EXHAUSTED|out of memory", str(error), re.IGNORECASE):
                    raise
                if self.largest_batch <= SMALLEST_BATCH:
                    raise InputError(
                        f"{self.device} ran out of memory at the smallest batch. Close other programs that "
                        "use it, or use --device cpu."
                    ) from None
            self.largest_batch, self.memory = self.largest_batch // 2, self.memory // 2
            log.warning(
                "%s ran out of memory: shrinking the batch to %d pixels.", self.device, self.largest_batch
            )

    def place(self, counts: np.ndarray) -> Any:
        """Put histograms that the host made where the kernels read them."""
        if not self.resident:
            return counts
        return jax.device_put(np.pad(counts, ((0, _padded(len(counts)) - len(counts)), (0, 0))), self.device)

    def bin_frames(
        self, samples: Samples, windows: Windows, groups: list[tuple[np.ndarray, int]]
    ) -> list[Any]:
        """Each group's histograms, binned on the device; none if that is the host's work.

        Nothing here waits for the device, so one chunk is sent while the last is being binned.
        """
        counts: list[Any] = []
        if not self.resident or samples.dtype.kind == "f" or samples.dtype.itemsize > 2:
            return counts
        pixels = _padded(len(windows.size))
        at_once = min(
            _FRAMES_SENT, _padded(int(samples.count)), _floor_power_of_two(self.memory // (24 * pixels))
        )
        table = np.stack([windows.lowest - windows.step // 2, windows.width, windows.size], 1)
        for chunk in samples.chunks():
            if not counts:
                rows = [np.resize(members, _padded(len(members))).astype(np.int32) for members, _ in groups]
                where = jax.device_put([(part, table[part].astype(np.int32)) for part in rows], self.device)
                counts = [
                    jax.numpy.zeros((len(part), bins), np.float32, device=self.device)
                    for part, (_, bins) in zip(rows, groups, strict=True)
                ]
            for first in range(0, len(chunk), at_once):
                part = chunk[first : first + at_once]
                padding = ((0, at_once - len(part)), (0, pixels - part.shape[1]))
                frames = jax.device_put(np.pad(part, padding), self.device)
                used = np.int32(len(part))
                counts = [bin_columns(old, frames, used, *at) for old, at in zip(counts, where, strict=True)]
        return counts

    def _gather(self, counts: Any, rows: Int[np.ndarray, " rows"], batch: int) -> Any:
        if self.resident:
            return gather_rows(counts, np.pad(rows, (0, batch - len(rows)), "edge").astype(np.int32))
        if len(rows) == batch and (np.diff(rows) == 1).all():
            return counts[rows[0] : rows[0] + batch]
        gathered = aligned((batch, counts.shape[1]))
        counts.take(rows, axis=0, out=gathered[: len(rows)], mode="clip")
        return gathered

    def run(
        self, kernel: Kernel, own: Packed, counts: Sequence[Any] = (), rows: Any = None, setting: int = 0
    ) -> Packed:
        """Run a kernel on some pixels' ``own`` values, and on their ``rows`` of the histograms.

        Every batch is dispatched before any result is fetched: one round trip, however many batches.
        """
        fields, pixels = own.columns.shape
        lengths = [part.shape[1] for part in counts]
        batch, block = self._sizes(sum(lengths), kernel[1], pixels)
        compiled = program(kernel, own.layout, block, (batch, *lengths), self.device)
        pending = []
        with jax.default_device(self.device):
            for first in range(0, pixels, batch):
                used = min(batch, pixels - first)
                filled = -(-used // block) * block  # the last pixel pads the last block
                columns = aligned((fields, batch))
                columns[:, :used], columns[:, used:filled] = (
                    own.columns[:, first : first + used],
                    own.columns[:, -1:],
                )
                picked = rows.take(np.arange(first, first + filled), mode="clip") if counts else rows
                gathered = tuple(self._gather(part, picked, batch) for part in counts)
                pending.append(compiled(columns, gathered, np.array([used, setting], np.int32)))
        assert compiled.result is not None
        results = [np.asarray(part)[:, : pixels - index * batch] for index, part in enumerate(pending)]
        return Packed(compiled.result, np.concatenate(results, axis=1))
