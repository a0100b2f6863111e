"""An array inside one compressed stream, which is cheap to read only forwards."""

import math
import threading
import weakref
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import numpy as np

from pchem_jax.files.readers.axes import Axes
from pchem_jax.files.readers.checks import check_holds, reading
from pchem_jax.files.readers.frames import Block, Frames, native
from pchem_jax.files.readers.offsets import packed_strides

PIECE_BYTES = 2**20
DEFLATE_RATIO = 1032
"""The most that deflate can shrink data by."""

Opener = Callable[[Path, str, ExitStack], IO[bytes]]


class StreamFrames(Frames):
    """The stream stays open where the last read ended, so reading in order decodes each byte once."""

    def __init__(
        self, path: Path, member: str, opener: Opener, offset: int, dtype: np.dtype, axes: Axes
    ) -> None:
        self._arguments = (path, member, opener, offset, dtype, axes)
        self.paths, self.shape, self.dtype, self.notes = [path], axes.shape, native(dtype), axes.notes
        if axes.frame is not None and axes.frame > min(axes.row, axes.column):
            self.chunk = (self.shape[0], 1)  # no frame is whole before the stream ends
        self._lock, self._handles = threading.Lock(), ExitStack()
        self._stream: IO[bytes] | None = None
        weakref.finalize(self, self._handles.close)

    def __reduce__(self) -> tuple[Any, ...]:
        described = {name: getattr(self, name) for name in ("notes", "sidecars", "acquisition")}
        return StreamFrames, self._arguments, described

    def locator(self) -> str:
        _, member, _, offset, _, axes = self._arguments
        return f"{member} {offset} {axes.locator()}"

    def read(self, frames: range, rows: range, columns: range) -> Block:
        path, member, opener, offset, dtype, axes = self._arguments
        key = axes.key(frames, rows, columns)
        wanted = [
            range(size)[part] if isinstance(part, slice) else range(part, part + 1)
            for size, part in zip(axes.stored_shape, key, strict=True)
        ]
        cut = np.empty([len(indices) for indices in wanted], self.dtype)
        with self._lock, reading(path):
            try:
                self._stream = stream = self._stream or opener(path, member, self._handles)
                _fill(
                    cut,
                    stream,
                    offset,
                    wanted,
                    packed_strides(axes.stored_shape, dtype.itemsize),
                    dtype,
                    path,
                )
                if frames[-1] + frames.step >= self.shape[0] and rows.stop == self.shape[1]:
                    self._finish(stream, offset + math.prod(axes.stored_shape) * dtype.itemsize)
            except BaseException:
                self._release()
                raise
        return axes.orient(cut.squeeze(tuple(axes.fixed)))

    def _finish(self, stream: IO[bytes], end: int) -> None:
        """Read on to the end, where the stream's checksum is verified."""
        _skip_to(stream, end)
        while stream.read(PIECE_BYTES):
            pass
        self._release()

    def _release(self) -> None:
        self._stream = None
        self._handles.close()

    def close(self) -> None:
        with self._lock:
            self._release()


def _skip_to(stream: IO[bytes], offset: int) -> None:
    if offset < stream.tell():
        stream.seek(0)
    while stream.tell() < offset and stream.read(min(PIECE_BYTES, offset - stream.tell())):
        pass


def _fill(
    out: np.ndarray,
    stream: IO[bytes],
    offset: int,
    wanted: list[range],
    strides: list[int],
    dtype: np.dtype,
    path: Path,
) -> None:
    """Read along the outermost axis, a bounded piece at a time."""
    outer, stride = wanted[0], strides[0]
    if stride > PIECE_BYTES:
        for part, index in zip(out, outer, strict=True):
            _fill(part, stream, offset + index * stride, wanted[1:], strides[1:], dtype, path)
        return
    steps = [indices.step * each for indices, each in zip(wanted, strides, strict=True)]
    corner = sum(indices.start * each for indices, each in zip(wanted[1:], strides[1:], strict=True))
    at_once = max(1, PIECE_BYTES // steps[0])
    for first in range(0, len(outer), at_once):
        part, start = out[first : first + at_once], offset + outer[first] * stride
        size = (len(part) - 1) * steps[0] + stride
        _skip_to(stream, start)
        data = stream.read(size)
        check_holds(f"{path}, once decompressed,", start + size, stream.tell())
        part[...] = np.ndarray(part.shape, dtype, data, corner, steps)
