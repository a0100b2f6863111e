"""Running the kernels on one device, in batches sized for it."""

import logging
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Int

from pchem_jax.errors import InputError
from pchem_jax.pipeline.programs import Layout, bin_columns, gather_rows, pack, program
from pchem_jax.pipeline.samples import Samples
from pchem_jax.pipeline.windows import Windows

Tree = TypeVar("Tree")

SMALLEST_BATCH = 8
_CACHE_FLOATS = 24_576  # a block's histograms; its dozen temporaries then stay in a core's cache
_WIDE_GRID_COST = 8  # times the memory of the near grid
_TEMPORARIES = 24  # arrays the size of the histograms that a pass holds at once
_FRAMES_SENT = 1024

log = logging.getLogger("pchem_jax")


def take(tree: Tree, rows: Any) -> Tree:
    """Some pixels of a tree of NumPy arrays."""
    taken: Tree = jax.tree.map(lambda leaf: leaf[rows], tree)
    return taken


def put(tree: Tree, rows: Any, values: Tree) -> None:
    for leaf, value in zip(jax.tree.leaves(tree), jax.tree.leaves(values), strict=True):
        leaf[rows] = value


def _floor_power_of_two(value: int) -> int:
    return 1 << (max(value, SMALLEST_BATCH).bit_length() - 1)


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

    def _sizes(self, bins: int, kernel: str) -> tuple[int, int]:
        cost = bins * (_WIDE_GRID_COST if kernel == "wide" else 1)
        if self.resident:
            batch = min(self.largest_batch, _floor_power_of_two(self.memory // (8 * _TEMPORARIES * cost)))
            return batch, batch
        block = min(128, self.largest_batch, _floor_power_of_two(_CACHE_FLOATS // cost))
        return min(8 * block, self.largest_batch), block

    def persevere(self, work: Callable[["Engine"], Tree]) -> Tree:
        """Do some work, and whenever the device runs out of memory do it again in batches half the size."""
        while True:
            try:
                return work(self)
            except (jax.errors.JaxRuntimeError, ValueError) as error:
                if not re.search("RESOURCE_EXHAUSTED|out of memory", str(error), re.IGNORECASE):
                    raise
                if self.largest_batch <= SMALLEST_BATCH:
                    raise InputError(
                        f"{self.device} ran out of memory at the smallest batch. Close other programs that use it, or use --device cpu."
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

    def run(
        self, kernel: str, counts: list[Any], rows: Int[np.ndarray, " rows"], own: Any, setting: int
    ) -> Any:
        """Run a kernel on some ``rows`` of the histograms; ``own`` is a tree of those pixels' inputs.

        Every batch is dispatched before any result is fetched: one round trip, however many batches.
        """
        batch, block = self._sizes(sum(part.shape[1] for part in counts), kernel)
        if self.resident:  # late rounds have few pixels left
            batch = block = min(
                batch, max(_padded(len(rows)), batch // 16) if len(rows) * 16 <= batch else batch
            )
        shapes = (batch, *(part.shape[1] for part in counts))
        compiled = program(kernel, Layout.of(own), block, shapes, self.device)
        columns = pack(own)
        pending = []
        for first in range(0, len(rows), batch):
            used = min(batch, len(rows) - first)
            picked = np.minimum(np.arange(first, first + batch), len(rows) - 1)  # the last pixel pads
            chosen = rows[picked].astype(np.int32)
            gathered = tuple(gather_rows(part, chosen) if self.resident else part[chosen] for part in counts)
            control = jax.device_put(np.array([used, setting], np.int32), self.device)
            pending.append(compiled(columns[:, picked], gathered, control))
        assert compiled.result is not None
        return compiled.result.unpack(np.concatenate(jax.device_get(pending), axis=1)[:, : len(rows)])
