"""Zarr v2 and v3, in a folder; OME-Zarr is read at full resolution."""

import os
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from pchem_jax.files.extras import require
from pchem_jax.files.readers.arrays import ArrayFrames, arrange_array
from pchem_jax.files.readers.axes import labels_of
from pchem_jax.files.readers.chunked import without_unwritten
from pchem_jax.files.readers.frames import Frames
from pchem_jax.files.readers.members import Attached, Member, open_member
from pchem_jax.files.readers.options import ReadOptions

_CHUNK_KEY = re.compile(r"(?:c[./])?([0-9]+(?:[./][0-9]+)*)")


def open_file(path: Path, options: ReadOptions) -> Frames:
    zarr = require("zarr", "zarr", f"Reading {path.name}")
    root = zarr.open(zarr.storage.LocalStore(path, read_only=True), mode="r")
    if isinstance(root, zarr.Array):
        if isinstance(options.dataset, Attached):
            return open_member([], options, path.name)
        return open_array(root, options, path.name)
    members = [
        Member(
            array.path,
            array.shape,
            array.dtype,
            partial(open_array, array, options, f"{path.name}::{array.path}", labels),
        )
        for array, labels in _arrays(root, path)
    ]
    return open_member(members, options, path.name)


def is_store(folder: Path) -> bool:
    return any((folder / marker).is_file() for marker in ("zarr.json", ".zarray", ".zgroup"))


def _arrays(group: Any, folder: Path) -> Iterator[tuple[Any, str]]:
    attributes = group.attrs.asdict()
    if pyramids := attributes.get("ome", attributes).get("multiscales"):
        for pyramid in pyramids:
            names = [
                axis["name"] if isinstance(axis, dict) else axis for axis in pyramid.get("axes", "tczyx")
            ]
            yield group[pyramid["datasets"][0]["path"]], labels_of(names)
        return
    for child in sorted(filter(is_store, folder.iterdir())):  # Zarr's own listing warns of every stray file
        item = group[child.name]
        yield from [(item, "")] if hasattr(item, "shape") else _arrays(item, child)


def open_array(array: Any, options: ReadOptions, name: str, labels: str = "") -> Frames:
    """Read an array, whoever opened it. One in a local folder is checked for unwritten frames."""
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS", ())
    axes = arrange_array(array.shape, array.dtype, options, name, labels or labels_of(names))
    frames = ArrayFrames(array, array.dtype, axes, array.chunks)
    if not isinstance(root := getattr(array.store, "root", None), Path):
        return frames
    folder, frames.member = root.absolute() / array.path, array.path
    frames.paths = sorted(Path(parent, file) for parent, _, files in os.walk(folder) for file in files)
    keys = (_CHUNK_KEY.fullmatch(path.relative_to(folder).as_posix()) for path in frames.paths)
    indices = (re.split("[./]", key[1]) for key in keys if key)
    stored = getattr(array, "shards", None) or array.chunks
    corners = [
        [int(number) * size for number, size in zip(index, stored, strict=True)]
        for index in indices
        if len(index) == len(stored)
    ]
    return without_unwritten(frames, axes, stored, corners, name)
