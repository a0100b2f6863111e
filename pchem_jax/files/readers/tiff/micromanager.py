"""Micro-Manager image stacks: a set of files, each with an index of the planes that it holds."""

import struct
from pathlib import Path
from typing import Any

import tifffile

from pchem_jax.files.readers.checks import listing, reading
from pchem_jax.files.readers.frames import Frames
from pchem_jax.files.readers.members import only_series
from pchem_jax.files.readers.names import natural_key
from pchem_jax.files.readers.options import ReadOptions
from pchem_jax.files.readers.tiff.directories import Directories, Page
from pchem_jax.files.readers.tiff.planes import select_planes
from pchem_jax.files.readers.tiff.series import loose_pages

INDEX_MARK = 54773648
SET_MARK = "_MMStack"
LABELS, COUNTS = "TRZC", ("Frames", "Positions", "Slices", "Channels")
ACQUISITION = ("UUID", "StartTime", "Prefix")
"""Summary fields that the files of one acquisition share."""


def _metadata(tiff: Directories) -> dict[str, Any] | None:
    if struct.unpack_from(tiff.order + "I", tiff.head, 8)[0] != INDEX_MARK:
        return None
    tiff.file.seek(0)
    return tifffile.read_micromanager_metadata(tiff.file, {"Summary", "IndexMap"})  # type: ignore[arg-type]


def _planes(tiff: Directories, metadata: dict[str, Any]) -> dict[tuple[int, ...], Page]:
    if "IndexMap" not in metadata:
        raise tiff.corrupt("its Micro-Manager index is missing")
    rows = [row for row in metadata["IndexMap"].tolist() if row[4]]
    planes: dict[tuple[int, ...], Page] = {
        (time, position, depth, channel): tiff.page(directory)
        for channel, depth, time, position, directory in rows
    }
    if len(planes) < len(rows):
        raise tiff.corrupt("its Micro-Manager index gives several pages the same place")
    return planes


def _siblings(path: Path) -> list[Path]:
    prefix, mark, _ = path.name.rpartition(SET_MARK)
    others = [
        other
        for other in (path.parent.iterdir() if mark else ())
        if other.name.startswith(prefix + mark)
        and other.suffix.lower() in (".tif", ".tiff")
        and other != path
    ]
    return sorted(others, key=lambda other: natural_key(other.name))


def open_frames(tiff: Directories, options: ReadOptions) -> Frames | None:
    if (metadata := _metadata(tiff)) is None:
        return None
    summary = metadata.get("Summary", {})
    planned = [max(1, int(summary.get(count) or 1)) for count in COUNTS]
    if not len(metadata.get("IndexMap", ())) and planned[1:] == [1, 1, 1]:  # never closed, but unambiguous
        frames = loose_pages(tiff.images, tiff.name, display_palette=True)
        return only_series(
            frames.noting(f"{tiff.name} has no index, so frames may be missing from it."), options, tiff.name
        )

    planes, paths, copies = _planes(tiff, metadata), [tiff.path], []
    for path in _siblings(tiff.path):
        with reading(path), Directories(path) as other:
            if (theirs := _metadata(other)) is None:
                raise other.corrupt("it is named as a part of a Micro-Manager set, but has no such header")
            if any(theirs.get("Summary", {}).get(key) != summary.get(key) for key in ACQUISITION):
                continue
            more = _planes(other, theirs)
        paths.append(path)
        if planes.keys().isdisjoint(more):
            planes |= more
        else:
            copies.append(path.name)

    sizes = [max([size, *(index[axis] + 1 for index in planes)]) for axis, size in enumerate(planned)]
    frames = select_planes(planes, sizes, LABELS, options, tiff.name, paths)
    if copies:
        frames.noting(f"Passed over files that repeat frames of {tiff.name}: {listing(copies)}.")
    return only_series(frames, options, tiff.name)
