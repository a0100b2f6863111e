"""The cheapest way to read an HDF5 dataset, given how it is stored."""

import contextlib
import importlib
import math
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from pchem_jax.errors import InputError, MissingFileError
from pchem_jax.files.extras import require
from pchem_jax.files.readers.arrays import ArrayFrames
from pchem_jax.files.readers.axes import Axes
from pchem_jax.files.readers.checks import check_holds, reading
from pchem_jax.files.readers.chunked import without_unwritten
from pchem_jax.files.readers.combining import missing_note
from pchem_jax.files.readers.frames import Frames
from pchem_jax.files.readers.offsets import OffsetFrames, packed_strides, stored_array


def h5py_for(path: Path) -> ModuleType:
    return require("h5py", "hdf5", f"Reading {path.name}")


def open_hdf5(path: Path) -> Any:
    path.stat()  # a missing file is then reported as one
    try:
        return h5py_for(path).File(path, "r")
    except OSError:  # locked by the program that made it, or on a share that has no locks
        return h5py_for(path).File(path, "r", locking=False)


@dataclass(frozen=True)
class DatasetOnDisk:
    """A dataset that is opened for each read, so it pickles and holds no handle."""

    path: Path
    key: str

    def __getitem__(self, index: tuple[Any, ...]) -> np.ndarray:
        with reading(self.path), open_hdf5(self.path) as file:
            _load_filters(file[self.key], self.path.name)
            return file[self.key][index]


def dataset_frames(dataset: Any, axes: Axes, name: str) -> Frames:
    """Read a dataset by its path where it has one, whoever opened it."""
    path = Path(dataset.file.filename).absolute()
    if not _is_on_disk(dataset, path):
        return ArrayFrames(dataset, dataset.dtype, axes, dataset.chunks)
    if dataset.file.mode != "r":
        dataset.file.flush()
    _load_filters(dataset, name)
    verbatim = dataset.id.get_type().equal(h5py_for(path).h5t.py_create(dataset.dtype))
    if verbatim and dataset.id.get_storage_size() and (offset := dataset.id.get_offset()) is not None:
        return stored_array(path, offset, dataset.dtype, axes)

    frames = ArrayFrames(DatasetOnDisk(path, dataset.name), dataset.dtype, axes, dataset.chunks)
    frames.paths, frames.member = [path, *_other_files(dataset, path, name)], dataset.name
    if dataset.is_virtual:
        frames.tileable = False
        return _without_unmapped(frames, dataset, axes, name)
    if dataset.chunks is None:
        if not dataset.id.get_storage_size():
            missing_note(name, np.zeros(0, int), axes.shape[0])
        return frames

    written: list[Any] = []
    dataset.id.chunk_iter(written.append)
    unfiltered = verbatim and not dataset.id.get_create_plist().get_nfilters()
    if unfiltered and (whole := _whole_frame_chunks(dataset, axes, written, path, name)):
        return whole
    return without_unwritten(frames, axes, dataset.chunks, (chunk.chunk_offset for chunk in written), name)


def _is_on_disk(dataset: Any, path: Path) -> bool:
    return bool(dataset.name) and dataset.file.driver in ("sec2", "windows", "stdio") and path.is_file()


def _load_filters(dataset: Any, name: str) -> None:
    """Blosc, LZ4, Zstandard and others are registered by importing hdf5plugin."""
    settings, h5z = dataset.id.get_create_plist(), importlib.import_module("h5py").h5z
    for code, _, _, label in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5z.filter_avail(code):
            with contextlib.suppress(ImportError):
                importlib.import_module("hdf5plugin")
        if not h5z.filter_avail(code):
            raise InputError(
                f"{name} is compressed with HDF5 filter {code} {label.decode(errors='replace')!r}, which is "
                "not installed. Most are added by: pip install hdf5plugin"
            )


def _other_files(dataset: Any, path: Path, name: str) -> list[Path]:
    """The files behind a virtual or externally stored dataset. HDF5 reads zeros from one that is absent."""
    names = [source.file_name for source in dataset.virtual_sources()] if dataset.is_virtual else []
    names += [entry[0] for entry in dataset.external or ()]
    others = []
    for other in dict.fromkeys(names):
        places = (
            [path] if other == "." else [path.parent / other, path.parent / Path(other).name, Path(other)]
        )
        if not (found := [place.absolute() for place in places if place.is_file()]):
            raise MissingFileError(
                f"{name} keeps frames in {other}, which does not exist. Put that file beside it."
            )
        others.append(found[0])
    return others


def _without_unmapped(frames: Frames, dataset: Any, axes: Axes, name: str) -> Frames:
    """Leave out the frames of a virtual dataset that no source fills."""
    filled: set[int] = set()
    for source in dataset.virtual_sources():
        if bounds := source.vspace.get_select_bounds():
            filled.update(range(axes.of(bounds[0], 0)[0], axes.of(bounds[1], 0)[0] + 1))
    corners = [[index if axis == axes.frame else 0 for axis in range(dataset.ndim)] for index in filled]
    chunks = [1 if axis == axes.frame else size for axis, size in enumerate(dataset.shape)]
    return without_unwritten(frames, axes, chunks, corners, name)


def _whole_frame_chunks(dataset: Any, axes: Axes, written: list[Any], path: Path, name: str) -> Frames | None:
    """Uncompressed chunks of whole frames, as a growing dataset has, are plain frames at known offsets."""
    if axes.frame != 0 or dataset.chunks[1:] != dataset.shape[1:] or dataset.file.userblock_size:
        return None
    strides = packed_strides(dataset.chunks, dataset.dtype.itemsize)
    table = np.array(sorted((chunk.chunk_offset[0], chunk.byte_offset) for chunk in written), int).reshape(
        -1, 2
    )
    within = np.arange(min(dataset.chunks[0], axes.shape[0]))
    indices, offsets = (table[:, :1] + within).ravel(), (table[:, 1:] + within * strides[0]).ravel()
    kept = indices < axes.shape[0]
    notes = missing_note(name, indices[kept], axes.shape[0])
    check_holds(
        name,
        int(offsets[kept].max()) + math.prod(dataset.shape[1:]) * dataset.dtype.itemsize,
        path.stat().st_size,
    )
    offsets = offsets[kept] + sum(strides[axis] * index for axis, index in axes.fixed.items())
    frames = OffsetFrames([path], offsets, axes.shape[1:], dataset.dtype, strides=axes.of(strides, 0)[1:])
    return frames.noting(*axes.notes, *notes)
