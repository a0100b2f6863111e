"""Copy a strided block out of a file, quickly and without keeping its pages resident.

Two ways serve. A short-lived map lets NumPy copy many small pieces in one call, with the GIL released.
Plain reads suit pieces that lie far apart: a map would fetch, and hold, much around each of them.
"""

import mmap
import os
from io import FileIO
from pathlib import Path

import numpy as np

from pchem_jax.files.readers.checks import check_holds
from pchem_jax.files.readers.frames import Block, Indices

WINDOW_BYTES = 2**24
"""The most of a file that one thread maps at a time."""
FAR_BYTES = 2**20
"""Pieces that are this far apart are read one by one."""
SPARSE = 8
"""A read is sparse if it wants less than one part in this many of the bytes that it spans."""


def gather(path: Path, starts: Indices, strides: tuple[int, int], dtype: np.dtype, out: Block) -> None:
    """Fill `out[f, r, c]` from the byte `starts[f] + r * strides[0] + c * strides[1]`."""
    _, rows, columns = out.shape
    piece = (rows - 1) * strides[0] + (columns - 1) * strides[1] + dtype.itemsize
    first, last = (int(starts[0]),) * 2 if len(starts) == 1 else (int(starts.min()), int(starts.max()))
    with FileIO(path) as file:
        check_holds(str(path), last + piece, os.fstat(file.fileno()).st_size)
        sparse = out.nbytes * SPARSE < last + piece - first
        cold = sparse and not _cached(file, int(starts[len(starts) // 2]) + piece - 1)
        packed = (columns == 1 or strides[1] == dtype.itemsize) and (
            rows == 1 or strides[0] == columns * dtype.itemsize
        )
        if packed and (cold or last - first >= FAR_BYTES * (len(starts) - 1)):
            _read_pieces(file, starts.tolist(), out, prefetch=cold)
            if not dtype.isnative:
                out.byteswap(inplace=True)
        else:
            _copy_mapped(file, starts, strides, dtype, out, scattered=cold)


def _cached(file: FileIO, offset: int) -> bool:
    """Whether a byte is in the page cache. Only Linux tells; elsewhere assume that it is."""
    try:
        os.preadv(file.fileno(), [bytearray(1)], offset, os.RWF_NOWAIT)
    except BlockingIOError:
        return False
    except (AttributeError, OSError):
        pass
    return True


def _read_pieces(file: FileIO, starts: list[int], out: Block, *, prefetch: bool) -> None:
    size, descriptor = out[0].nbytes, file.fileno()
    if prefetch:  # queue every request before waiting for the first
        for start in starts:
            os.posix_fadvise(descriptor, start, size, os.POSIX_FADV_WILLNEED)
    target = out.data.cast("B")
    positioned = hasattr(os, "preadv")
    for index, start in enumerate(starts):
        rest = target[index * size : (index + 1) * size]
        while rest:
            if positioned:
                done = os.preadv(descriptor, [rest], start)
            else:
                file.seek(start)
                done = file.readinto(rest)
            if not done:
                check_holds(str(file.name), start + len(rest), start)
            rest, start = rest[done:], start + done


def _copy_mapped(
    file: FileIO, starts: Indices, strides: tuple[int, int], dtype: np.dtype, out: Block, *, scattered: bool
) -> None:
    first = int(starts.min())
    extents = [int(starts.max()) - first, (out.shape[1] - 1) * strides[0], (out.shape[2] - 1) * strides[1]]
    if sum(extents) > WINDOW_BYTES:
        axis = extents.index(max(extents))
        step = -(
            -out.shape[axis]
            // min(out.shape[axis], -(-extents[axis] // WINDOW_BYTES) + (extents[axis] <= WINDOW_BYTES))
        )
        for at in range(0, out.shape[axis], step):
            part = slice(at, at + step)
            moved = starts[part] if axis == 0 else starts + at * strides[axis - 1]
            _copy_mapped(
                file, moved, strides, dtype, out[(slice(None),) * axis + (part,)], scattered=scattered
            )
        return

    lead = first % mmap.ALLOCATIONGRANULARITY
    length = lead + sum(extents) + dtype.itemsize
    with mmap.mmap(file.fileno(), length, access=mmap.ACCESS_READ, offset=first - lead) as window:
        if scattered:
            window.madvise(mmap.MADV_RANDOM)
        steps = starts[1:] - starts[:-1]
        step = int(steps[0]) if len(steps) else 0
        if step >= 0 and (steps == step).all():
            out[...] = np.ndarray(out.shape, dtype, window, lead, (step, *strides))
        else:  # a frame could start at any byte: pick the ones that do
            every_byte = (extents[0] + 1, *out.shape[1:])
            out[...] = np.ndarray(every_byte, dtype, window, lead, (1, *strides))[starts - first]
