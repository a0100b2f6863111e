"""Running functions of a pixel on one device, a batch of pixels at a time."""

import logging
import re
import threading
import weakref
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from contextlib import AbstractContextManager, nullcontext
from typing import TypeVar, cast

import jax
import numpy as np
from jaxtyping import Array, Int, PyTree

from pchem_jax._xla import in_turn
from pchem_jax._xla.gathering import Lanes
from pchem_jax._xla.packed import Packed
from pchem_jax._xla.program import Program
from pchem_jax.errors import InputError
from pchem_jax.histogram import binning, programs
from pchem_jax.histogram.binning import HostTable
from pchem_jax.histogram.grid import Grid
from pchem_jax.histogram.samples import PatchSamples, Samples
from pchem_jax.histogram.table import Table
from pchem_jax.histogram.windows import BINS
from pchem_jax.run import devices
from pchem_jax.run.devices import DeviceError
from pchem_jax.run.filling import Batch, Filling, first_rows, of_stacks
from pchem_jax.run.programs import stage
from pchem_jax.run.traffic import Traffic

Result = TypeVar("Result")

CPU_BATCH, GPU_BATCH, SMALLEST_BATCH = 8192, 2**19, 256

_CPU_HISTOGRAMS = 4 * CPU_BATCH  # in a batch, so that a thread's memory does not grow with the stacks
_LARGEST_TABLE = 2.7e9  # bytes, which with the rest of a fit leave room on a card of 8 GB
_BESIDE_THE_TABLE = 1400  # bytes that a fit takes for a pixel, and again for each stack; see `make gpu-check`
_CPU_LANES = Lanes(rare=8, pieces=64, climbs=(256, 128), in_turn=in_turn.SUPPORTED)
_SHORTAGE = re.compile("RESOURCE_EXHAUSTED|out of memory|failed to allocate|ALLOC_FAILED", re.IGNORECASE)
_NO_PLAN = re.compile("cuFFT|fft_plan != nullptr", re.IGNORECASE)

log = logging.getLogger("pchem_jax")


def _table_type(frames: Sequence[int]) -> np.dtype:
    return np.dtype(np.uint16 if max(frames) <= np.iinfo(np.uint16).max else np.float32)


def gpu_batch(pixels: int, frames: Sequence[int]) -> int:
    """The power of two that holds so many pixels, or else the largest that a card takes."""
    most = int(_LARGEST_TABLE / (len(frames) * BINS * _table_type(frames).itemsize))
    return min(max(1 << (pixels - 1).bit_length(), CPU_BATCH), 1 << most.bit_length() - 1, GPU_BATCH)


def device_bytes(batch: int, frames: Sequence[int]) -> int:
    """What one batch takes of a card."""
    of_a_stack = BINS * _table_type(frames).itemsize + _BESIDE_THE_TABLE
    return batch * (_BESIDE_THE_TABLE + len(frames) * of_a_stack)


class Engine:
    """One thread's way to one device.

    With ``resident`` (a GPU) frames are sent once and binned there, and blocks are large. Without it (a CPU)
    the host bins, and blocks fit the cache.
    """

    def __init__(
        self,
        device: jax.Device,
        batch: int,
        *,
        resident: bool,
        traffic: Traffic | None = None,
        frames: Sequence[int] = (1,),
    ) -> None:
        self.device, self.batch, self.resident, self.traffic = device, batch, resident, traffic or Traffic()
        self.turns: AbstractContextManager[object] = nullcontext()  # at binning
        self.room: AbstractContextManager[object] = nullcontext()  # for a batch on the device
        self._frames = frames  # of the run's stacks, whose type of table any others share if they can
        self._filled = list[weakref.ref[Array]]()
        self._table: np.ndarray | None = None
        self._shared: tuple[PyTree, PyTree] = None, None  # on the host, and as it was sent

    @property
    def lanes(self) -> Lanes:
        if not self.resident:
            return _CPU_LANES
        return Lanes(self.batch // 128, self.batch // 16, (self.batch // 8, self.batch // 16), waits=True)

    def shrinking(self, work: Callable[["Engine"], Result]) -> Result:
        """Do some work, and whenever the device runs out of memory do it again in batches half the size."""
        while True:
            try:
                with jax.default_device(self.device):
                    return work(self)
            except (jax.errors.JaxRuntimeError, ValueError) as error:
                if isinstance(error, InputError):
                    raise
                if not _SHORTAGE.search(cause := str(error)):
                    if _NO_PLAN.search(cause):
                        raise DeviceError(
                            f"cuFFT failed on {self.device}: {cause}\nIt needs CUDA libraries that match the "
                            "driver, and memory outside JAX's share, which XLA_PYTHON_CLIENT_MEM_FRACTION "
                            "sets. Check both, or use --device cpu."
                        ) from error
                    raise
                if self.batch < 2 * SMALLEST_BATCH:
                    raise DeviceError(
                        f"{self.device} ran out of memory at the smallest batch: {cause}\nClose other "
                        "programs that use it, or use --device cpu."
                    ) from error
            finally:
                self._free()
            self.batch, self._table = self.batch // 2, None
            log.warning("%s ran out of memory: shrinking the batch to %d pixels.", self.device, self.batch)

    def _free(self) -> None:
        """A table that some cycle of references still holds would keep most of a card from the next."""
        while self._filled:
            if (counts := self._filled.pop()()) is not None:
                counts.delete()

    def _finished(self, filling: Filling, level: float) -> Batch:
        batch = filling.finished(level)
        self._filled.append(weakref.ref(batch.table.counts))
        return batch

    def run(self, program: Program, *arguments: PyTree) -> PyTree:
        """Start a program. Arrays of the host among its arguments are sent."""
        return self.traffic.run(program, arguments, self.device)

    def call(self, program: Program, *arguments: PyTree) -> PyTree:
        return self.traffic.fetch(self.run(program, *arguments))

    def bin_on_host(self, stacks: Sequence[Samples], columns: slice, *, keep: bool = False) -> HostTable:
        """Unless they are to be kept, the counts are overwritten by the next call."""
        rows = columns.stop - columns.start if self.resident else self.batch
        if keep or self.resident:
            return binning.bin_pixels(stacks, columns, binning.new_table(len(stacks), rows), self.call)
        if self._table is None or len(self._table) != len(stacks):
            self._table = binning.new_table(len(stacks), rows)
        return binning.bin_pixels(stacks, columns, self._table, self.call)

    def _filling(self, stacks: Sequence[Samples], pixels: int) -> Filling:
        dtype = _table_type([*self._frames, *(int(samples.count) for samples in stacks)])
        return Filling(self.traffic, self.device, first_rows(pixels, self.batch), stacks, dtype)

    def place(self, stacks: Sequence[Samples], host: HostTable, level: float) -> Batch:
        """Put histograms that the host made on the device. ``level`` is the sensor's, in DN."""
        pixels = len(host.reference)
        if self.resident:
            filling = self._filling(stacks, pixels)
            filling.add_counts(host)
            return self._finished(filling, level)
        each = host.spans, host.reference.astype(np.float32), (host.reference - level).astype(np.float32)
        rows = first_rows(pixels, self.batch)
        if pixels < self.batch:
            each = jax.tree.map(lambda leaf: leaf.take(rows, 0), each)
        counts = jax.device_put(host.table, self.device, may_alias=True)
        return Batch(
            Table._make((counts, *of_stacks(stacks), each[0], rows, *each[1:])), host.reference, level, host
        )

    def bin(self, stacks: Sequence[PatchSamples], columns: slice, level: float) -> Batch:
        """A CPU's batch, of the pixels ``columns``."""
        return self.place(stacks, self.bin_on_host(stacks, columns), level)

    def fill(self, strips: Iterable[Sequence[PatchSamples]], pixels: int, level: float) -> Batch:
        """A GPU's batch. It bins each strip itself, unless the frames are too many or too wide for it."""
        filling = None
        for stacks in strips:
            filling = filling or self._filling(stacks, pixels)
            if all(samples.suits_device for samples in stacks):
                filling.add_frames(stacks)
            else:
                filling.add_counts(self.bin_on_host(stacks, slice(0, stacks[0].pixels)))
        assert filling is not None
        return self._finished(filling, level)

    def thinned(self, batch: Batch, every: int) -> Batch:
        """The batch with only every so many of its pixels."""
        if every == 1:
            return batch
        rows = np.arange(self.batch, dtype=np.int32)
        rows[(rows % every > 0) | (rows >= len(batch.reference))] = -1
        placed = self.traffic.send(rows, self.device) if self.resident else rows  # or it compiles again
        return batch._replace(table=batch.table._replace(row=cast(Array, placed)))

    def _stage(self, function: Callable[..., PyTree]) -> Program:
        return stage(function, self.lanes, self.device.platform)

    def stages(self, table: Table, shared: PyTree) -> Callable[..., PyTree]:
        """``run(function, *more)``, which starts a function of one pixel on all those of the ``table``."""
        if self._shared[0] is not shared:
            self._shared = shared, self.traffic.send(Packed.on_host(shared), self.device)
        sent = self._shared[1]
        return lambda function, *more: self.run(self._stage(function), table, sent, *more)

    def compile_ahead(
        self, table: Table, shared: PyTree, functions: Sequence[Callable[..., PyTree]], threads: Executor
    ) -> None:
        """Try each new function after the first, on its results, on a thread of its own.

        Any failure is left for the real run to meet again.
        """
        platform, (first, *later) = self.device.platform, map(self._stage, functions)
        if not (new := [program for program in later if not program.is_compiled(platform, table)]):
            return
        given = table, self.traffic.send(Packed.on_host(shared), self.device)
        shapes = first.trace(platform, *given)

        def rehearse(program: Program) -> None:
            with jax.default_device(self.device):
                program.trace(platform, *given, *shapes)  # while the first compiles
            self.run(program, *given, *self.run(first, *given))

        for program in new:
            threads.submit(rehearse, program)

    def fetch(self, results: Packed, pixels: int) -> PyTree:
        return results.unpacked(self.traffic.fetch(results.rows)[:, :pixels])

    def pooled(self, batch: Batch, included: Packed, stack: int, grid: Grid) -> Int[np.ndarray, " bins"]:
        """The sum of some pixels' histograms of one stack. This is the last use of the batch."""
        if self.resident:
            where = np.array([grid.edge - batch.level, grid.width], np.float32)
            pooled = self.run(programs.pool_histograms, batch.table, included.rows, where, stack, grid.bins)
            self.traffic.release(batch.table.counts)
            total: np.ndarray = self.traffic.fetch(pooled).sum(0, dtype=np.int64)
            return total
        assert batch.host is not None
        return batch.host.pooled(stack, np.asarray(included.rows)[0] > 0, grid)


def make_engines(
    local: list[jax.Device],
    threads: int,
    tile_pixels: int,
    traffic: Traffic | None = None,
    frames: Sequence[int] = (1,),
) -> list[Engine]:
    """One engine a thread, dealt out over the devices. With ``traffic``, all take the GPU's path.

    ``frames`` are each stack's. A card holds as many batches at once as its memory allows.
    """
    resident = devices.is_resident(local[0]) or traffic is not None
    most = max(_CPU_HISTOGRAMS // len(frames), SMALLEST_BATCH)
    batch = min(1 << most.bit_length() - 1, CPU_BATCH) + in_turn.STAGGER
    batch = gpu_batch(tile_pixels, frames) if resident else batch
    engines = [
        Engine(local[index % len(local)], batch, resident=resident, traffic=traffic, frames=frames)
        for index in range(max(threads, len(local)))
    ]
    for index, device in enumerate(local if resident else ()):
        room = threading.Semaphore(max(devices.usable_bytes(device) // device_bytes(batch, frames), 1))
        for engine in engines[index :: len(local)]:
            engine.room = room
    return engines
