"""NumPy's .npz archives, stored or compressed. Members that hold objects are never loaded."""

import math
import struct
import zipfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import IO

from pchem_jax.errors import InputError
from pchem_jax.files.readers.checks import check_holds
from pchem_jax.files.readers.frames import Frames
from pchem_jax.files.readers.members import Member, open_member
from pchem_jax.files.readers.npy import Header, read_header
from pchem_jax.files.readers.offsets import stored_array
from pchem_jax.files.readers.options import ReadOptions
from pchem_jax.files.readers.streams import DEFLATE_RATIO, StreamFrames

LOCAL_HEADER = struct.Struct("<26xHH")
"""A member's own header in a zip file, which ends with the lengths of the two fields that follow it."""


def open_file(path: Path, options: ReadOptions) -> Frames:
    members = []
    with zipfile.ZipFile(path) as archive:
        for info in archive.infolist():
            if info.filename.endswith(".npy"):
                with archive.open(info) as file:
                    header = read_header(file)
                opener = partial(_open_array, path, info, header, options)
                members.append(Member(info.filename.removesuffix(".npy"), header.shape, header.dtype, opener))
    if not members:
        raise InputError(f"{path.name} is a zip archive with no NumPy arrays. Unpack it, and give its files.")
    return open_member(members, options, path.name)


def _open_array(path: Path, info: zipfile.ZipInfo, header: Header, options: ReadOptions) -> Frames:
    name = f"{path.name}::{info.filename.removesuffix('.npy')}"
    axes = header.axes(options, name)
    held = info.file_size
    if info.compress_type == zipfile.ZIP_DEFLATED:
        held = min(held, DEFLATE_RATIO * info.compress_size)
    check_holds(name, header.length + math.prod(header.shape) * header.dtype.itemsize, held)
    if info.compress_type != zipfile.ZIP_STORED:
        return StreamFrames(path, info.filename, _open_stream, header.length, header.dtype, axes)
    with path.open("rb") as file:
        file.seek(info.header_offset)
        start = (
            info.header_offset + LOCAL_HEADER.size + sum(LOCAL_HEADER.unpack(file.read(LOCAL_HEADER.size)))
        )
    return stored_array(path, start + header.length, header.dtype, axes)


def _open_stream(path: Path, member: str, handles: ExitStack) -> IO[bytes]:
    return handles.enter_context(handles.enter_context(zipfile.ZipFile(path)).open(member))
