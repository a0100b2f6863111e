"""Raw binary frames, whose layout the user gives."""

from pathlib import Path

import numpy as np

from pchem_jax.errors import InputError
from pchem_jax.files.readers.checks import check_shape, counted, shape_text
from pchem_jax.files.readers.frames import Frames
from pchem_jax.files.readers.offsets import OffsetFrames
from pchem_jax.files.readers.options import ReadOptions

LAYOUT_FLAGS = "--raw-shape, --raw-dtype, --raw-header and --raw-stride"


def open_file(path: Path, options: ReadOptions) -> Frames:
    if options.raw_shape is None or options.raw_dtype is None:
        raise InputError(
            f"{path.name} is in no format that states its layout. If it is raw binary, give both --raw-shape "
            "and --raw-dtype, such as --raw-shape 2304x4096 --raw-dtype uint16, with --raw-header and "
            "--raw-stride if other bytes lie around the frames."
        )
    *stated, rows, columns = map(int, options.raw_shape)
    dtype, size = np.dtype(options.raw_dtype), path.stat().st_size
    frame_bytes = rows * columns * dtype.itemsize
    header, stride = options.number("raw_header") or 0, options.number("raw_stride") or frame_bytes
    layout = f"{shape_text((rows, columns))} {dtype.name}"
    if stride < frame_bytes:
        raise InputError(
            f"--raw-stride {stride} is less than a frame of {layout}, which is {frame_bytes} bytes. "
            "Give the bytes from the start of one frame to the start of the next."
        )

    whole = max(0, (size - header - frame_bytes) // stride + 1)
    count = stated[0] if stated else whole
    check_shape((count, rows, columns), path.name)
    spare = size - header - count * stride  # negative if the last frame's padding is absent
    if not 0 < count <= whole or (spare > 0 and not stated):
        raise InputError(
            f"{path.name} is truncated, or not laid out as given: its {size:,} bytes hold "
            f"{counted(whole, 'whole frame')} of {layout}"
            + (f", not {count}" if stated else f" and {spare:,} bytes more" if spare > 0 else "")
            + f". Check {LAYOUT_FLAGS}."
            + (f" To read just those frames, give --raw-shape {whole}x{rows}x{columns}." if whole else "")
        )
    frames = OffsetFrames([path], range(header, header + count * stride, stride), (rows, columns), dtype)
    if spare > 0:
        frames.noting(
            f"{path.name} has {spare:,} bytes after the {count} frames of --raw-shape; they are not read."
        )
    return frames
