"""HDF5, and MATLAB v7.3, which is HDF5 with the axes reversed."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

from pchem_jax.errors import MissingFileError
from pchem_jax.files.readers.arrays import arrange_array
from pchem_jax.files.readers.axes import Axes, labels_of, unclear_frame_axis
from pchem_jax.files.readers.frames import Frames
from pchem_jax.files.readers.hdf5_storage import dataset_frames, h5py_for, open_hdf5
from pchem_jax.files.readers.members import Member, open_member
from pchem_jax.files.readers.options import ReadOptions

MATLAB_CLASS = "MATLAB_class"
MATLAB_NOT_NUMBERS = (b"char", b"logical")


def open_file(path: Path, options: ReadOptions) -> Frames:
    with open_hdf5(path) as file:
        datasets = dict(_datasets(file, h5py_for(path), "", set()))
        wanted = str(options.dataset or "").strip("/")
        if wanted and isinstance(linked := file.get(wanted), h5py_for(path).Dataset):
            datasets[wanted] = linked
        members = [
            Member(
                key,
                _shape(dataset),
                dataset.dtype,
                partial(open_dataset, dataset, options, f"{path.name}::{key}"),
            )
            for key, dataset in datasets.items()
        ]
        return open_member(members, options, path.name)


def _datasets(group: Any, h5py: ModuleType, prefix: str, seen: set[Any]) -> Iterator[tuple[str, Any]]:
    """Every dataset once, through links too."""
    for key in group:
        item = group.get(key)
        if item is None and isinstance(link := group.get(key, getlink=True), h5py.ExternalLink):
            raise MissingFileError(
                f"{Path(group.file.filename).name} keeps {prefix}{key} in {link.filename}, which cannot be "
                "opened. Put that file beside it."
            )
        if item is None or item.id in seen or key in ("#refs#", "#subsystem#"):
            continue
        seen.add(item.id)
        if isinstance(item, h5py.Group):
            yield from _datasets(item, h5py, f"{prefix}{key}/", seen)
        elif isinstance(item, h5py.Dataset) and _matlab_class(item) not in MATLAB_NOT_NUMBERS:
            yield prefix + key, item


def _matlab_class(dataset: Any) -> bytes | None:
    value = dataset.attrs.get(MATLAB_CLASS)
    if value is None and dataset.file.userblock_size and Path(dataset.file.filename).suffix.lower() == ".mat":
        return b""
    return value.encode() if isinstance(value, str) else value


def _shape(dataset: Any) -> tuple[int, ...]:
    """As the program that wrote it shows it."""
    return tuple(dataset.shape or ())[:: 1 if _matlab_class(dataset) is None else -1]


def _axes(dataset: Any, options: ReadOptions, name: str) -> Axes:
    shape = _shape(dataset)
    if _matlab_class(dataset) is None:
        return arrange_array(shape, dataset.dtype, options, name, _labels(dataset))
    if len(shape) > 2 and options.frame_axis is None:
        why = "MATLAB has no fixed order, though frames are often last. Count from 0 as size() lists them"
        raise unclear_frame_axis(name, shape, range(len(shape))[::-1], why)
    return arrange_array(shape, dataset.dtype, options, name).reversed()


def _labels(dataset: Any) -> str:
    """From dimension labels, or else from the dimension scales that netCDF uses."""
    return labels_of(
        [axis.label or (axis[0].name.rpartition("/")[2] if len(axis) else "") for axis in dataset.dims]
    )


def open_dataset(dataset: Any, options: ReadOptions, name: str) -> Frames:
    return dataset_frames(dataset, _axes(dataset, options, name), name)
