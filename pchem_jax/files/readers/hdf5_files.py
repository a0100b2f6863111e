"""Open HDF5 files, and find the other files that they refer to."""

import contextlib
import importlib
from pathlib import Path, PureWindowsPath
from types import ModuleType
from typing import Any

from pchem_jax.errors import InputError, MissingFileError
from pchem_jax.files.extras import require
from pchem_jax.files.readers import lossy

Access = dict[str, bool]


def h5py_for(path: Path) -> ModuleType:
    return require("h5py", "hdf5", f"Reading {path.name}")


def open_hdf5(path: Path, access: Access | None = None) -> tuple[Any, Access]:
    """The file, and the settings that it took to open it, starting from `access`."""
    path.stat()  # a missing file is then reported as one
    h5py, access, locked = h5py_for(path), access or {}, False
    for more in ({}, {"locking": False}):  # locked by its writer, or on a share that has no locks
        try:
            return h5py.File(path, "r", **access | more), access | more
        except OSError as error:
            locked |= isinstance(error, BlockingIOError)
            failure = error
    if "open for write" in str(failure) or "SWMR" in str(failure):  # only then: SWMR overlooks truncation
        for more in ({"swmr": True}, {"swmr": True, "locking": False}):
            with contextlib.suppress(OSError):
                return h5py.File(path, "r", **access | more), access | more
    elif not locked:
        raise failure
    raise InputError(
        f"{path.name} is still open for writing, or was never closed. Close it in the program that writes "
        f"it. If that program has ended, clear the mark with: h5clear -s {path.name}"
    ) from failure


def find_beside(path: Path, other: str) -> Path | None:
    """A file that `path` refers to, perhaps from before both were moved. Never one in the working folder."""
    places = (path.parent / other, path.parent / PureWindowsPath(other).name)
    return next(filter(Path.is_file, places), None)


def as_hdf5_finds(path: Path, other: str, name: str) -> Path:
    """The path by which HDF5 reaches a linked or virtual source, if that is the file which is meant."""
    places = (
        [Path(other), path.parent / Path(other).name]
        if Path(other).is_absolute()
        else [path.parent / other, Path(other)]
    )
    found, meant = next(filter(Path.is_file, places), None), find_beside(path, other)
    if found is None or meant is None or not found.samefile(meant):
        place = places[-1] if Path(other).is_absolute() else places[0]
        raise MissingFileError(
            f"{name} keeps frames in {other}, which HDF5 cannot find from there. Put that file at {place}."
        )
    return found


def check_filters(dataset: Any, name: str) -> None:
    """Refuse lossy filters. Blosc, LZ4, Zstandard and others are registered by importing hdf5plugin."""
    settings, h5z = dataset.id.get_create_plist(), importlib.import_module("h5py").h5z
    for code, _, values, label in map(settings.get_filter, range(settings.get_nfilters())):
        if codec := lossy.hdf5_filter(code, values):
            raise lossy.lossy_error(name, codec)
        if not h5z.filter_avail(code):
            with contextlib.suppress(ImportError):
                importlib.import_module("hdf5plugin")
        if not h5z.filter_avail(code):
            raise InputError(
                f"{name} is compressed with HDF5 filter {code} {label.decode(errors='replace')!r}, which is "
                "not installed. Most are added by: pip install hdf5plugin"
            )
