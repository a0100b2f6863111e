"""NDTiff, as Pycro-Manager and Micro-Manager write it: TIFF files with one index beside them."""

import struct
from dataclasses import replace
from typing import Any

import tifffile

from pchem_jax.errors import MissingFileError
from pchem_jax.files.readers.axes import labels_of
from pchem_jax.files.readers.checks import check_holds, counted, listing, reading
from pchem_jax.files.readers.frames import Frames
from pchem_jax.files.readers.members import only_series
from pchem_jax.files.readers.options import ReadOptions
from pchem_jax.files.readers.tiff.directories import Directories, Page
from pchem_jax.files.readers.tiff.planes import select_planes

MARK, EIGHT_BIT = 483729, 0
INDEX = "NDTiff.index"


def open_frames(tiff: Directories, options: ReadOptions) -> Frames | None:
    if struct.unpack_from(tiff.order + "I", tiff.head, 8)[0] != MARK:
        return None
    index = tiff.path.with_name(INDEX)
    if not index.is_file():
        raise MissingFileError(
            f"{tiff.name} is part of an NDTiff data set, whose {INDEX} says which frame is which, and that "
            "file does not exist. Put it in the same folder."
        )
    with reading(index):
        entries = list(tifffile.read_ndtiff_index(index))
    files = list(dict.fromkeys(entry[1] for entry in entries))
    paths = {file: tiff.path.with_name(file) for file in files}
    if tiff.path not in paths.values():
        if len(files) != 1 or paths[files[0]].exists():
            raise tiff.corrupt(f"the {INDEX} beside it does not list it")
        paths[files[0]] = tiff.path  # renamed
    sizes = {file: path.stat().st_size for file, path in paths.items() if path.is_file()}

    names = sorted({name for entry in entries for name in entry[0]}, key=lambda name: (name != "time", name))
    labels = labels_of(names).replace("X", "?").replace("Y", "?")  # the row and column of a mosaic
    places = [
        _places([entry[0].get(name, 0) for entry in entries], label)
        for name, label in zip(names, labels, strict=True)
    ]
    layout, planes = tiff.layout(tiff.first_tags), {}
    if entries[0][5] == EIGHT_BIT:  # the Python writer's TIFF tags claim 16 bits for these
        layout = replace(layout, bits=8)
    layout.check(tiff.name, display_palette=True)
    for coordinates, file, start, width, height, kind, compression, *_ in entries:
        if (
            (height, width) != layout.shape
            or compression
            or (kind == EIGHT_BIT) != (layout.bits == 8)
            or not layout.is_plain
        ):
            raise tiff.corrupt(
                f"{INDEX} lists frames that differ from its first in shape, type or compression"
            )
        if file in sizes:
            check_holds(file, start + layout.nbytes, sizes[file])
            place = tuple(known[coordinates.get(name, 0)] for name, known in zip(names, places, strict=True))
            planes[place] = Page(paths[file], 0, layout, start)

    grid = [max(known.values()) + 1 for known in places]
    frames = select_planes(
        planes, grid, labels, options, tiff.name, [index, *(paths[file] for file in sizes)]
    )
    if _has_unlisted_frames(
        tiff, layout.nbytes, [entry for entry in entries if paths[entry[1]] == tiff.path]
    ):
        frames.noting(
            f"{INDEX} stops before the end of {tiff.name}; the frames it does not list are not read."
        )
    if absent := [file for file in files if file not in sizes]:
        frames.noting(f"The NDTiff data set is missing {counted(len(absent), 'file')}: {listing(absent)}.")
    return only_series(frames, options, tiff.name)


def _has_unlisted_frames(tiff: Directories, frame_bytes: int, entries: list[Any]) -> bool:
    """A file that was never closed ends in zeros, which are not frames."""
    end = max(max(entry[2] + frame_bytes, entry[7] + entry[8]) for entry in entries)
    tiff.file.seek(end)
    return tiff.size - end > frame_bytes and any(tiff.file.read(64))


def _places(values: list[Any], label: str) -> dict[Any, int]:
    """Number the values along an axis: names as they first appear, and integers with their gaps."""
    if any(isinstance(value, str) for value in values):
        return {value: number for number, value in enumerate(dict.fromkeys(values))}
    lowest = min(0, *values) if label in "CR" else min(values)
    return {value: value - lowest for value in values}
