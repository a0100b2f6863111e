"""The sources of a virtual dataset. HDF5 reads the fill value from any that it cannot find or open."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from pchem_jax.errors import InputError
from pchem_jax.files.readers.checks import reading
from pchem_jax.files.readers.hdf5_files import Access, as_hdf5_finds, check_filters, h5py_for, open_hdf5

MOST_LEVELS = 8


class Sources(NamedTuple):
    paths: list[Path]
    """As HDF5 looks them up."""
    access: Access
    """The settings under which all of them open; HDF5 passes those of the first file on."""


def checked_sources(dataset: Any, path: Path, name: str, level: int = 0) -> Sources:
    if level > MOST_LEVELS:
        raise InputError(f"{name} is a virtual dataset whose sources run in a circle. Build it again.")
    wanted: dict[str, list[Any]] = {}
    for source in dataset.virtual_sources():
        wanted.setdefault(source.file_name.replace("%%", "%"), []).append(source)
    paths: list[Path] = []
    access: Access = {}
    for other, sources in wanted.items():
        paths.append(found := path if other == "." else as_hdf5_finds(path, other, name))
        with reading(found):
            file, needed = open_hdf5(found)
            access |= needed
            with file:
                for source in sources:
                    part = _checked_part(file, source, found, name)
                    if part.is_virtual:
                        deeper = checked_sources(part, found.absolute(), name, level + 1)
                        paths += deeper.paths
                        access |= deeper.access
    return Sources(list(dict.fromkeys(paths)), access)


def _checked_part(file: Any, source: Any, path: Path, name: str) -> Any:
    h5py, part = h5py_for(path), file.get(source.dset_name)
    if not isinstance(part, h5py.Dataset):
        fault = "which that file lacks"
    elif not (part.is_virtual or part.id.get_storage_size()):
        fault = "which was never written"
    elif _is_too_small(part, source, h5py):
        fault = "which is smaller than it should be"
    else:
        check_filters(part, path.name)
        return part
    raise InputError(
        f"{name} keeps frames in {path.name}::{source.dset_name}, {fault}. Restore that file, or build the "
        "virtual dataset again."
    )


def _is_too_small(part: Any, source: Any, h5py: Any) -> bool:
    if _is_unlimited(source.vspace, h5py):
        return False
    if source.src_space.get_select_type() == h5py.h5s.SEL_ALL:
        return math.prod(part.shape) < source.vspace.get_select_npoints()
    last = (source.src_space.get_select_bounds() or ((), ()))[1]
    return any(index >= size for index, size in zip(last, part.shape, strict=False))


def _hyperslab(space: Any, h5py: Any) -> tuple[tuple[int, ...], ...]:
    """The start, stride, count and block along each axis, or nothing."""
    regular = space.get_select_type() == h5py.h5s.SEL_HYPERSLABS and space.is_regular_hyperslab()
    return space.get_regular_hyperslab() if regular else ()


def _is_unlimited(space: Any, h5py: Any) -> bool:
    return any(h5py.h5s.UNLIMITED in values for values in _hyperslab(space, h5py))


def mapped_indices(dataset: Any, axis: int, h5py: Any) -> Iterator[int]:
    """Those along an axis that some source fills."""
    size = dataset.shape[axis]
    for source in dataset.virtual_sources():
        if slab := _hyperslab(source.vspace, h5py):
            start, stride, count, block = (values[axis] for values in slab)
            for first in range(start, min(size, start + stride * count), stride):
                yield from range(first, min(size, first + block))
        elif bounds := source.vspace.get_select_bounds():
            yield from range(bounds[0][axis], bounds[1][axis] + 1)
