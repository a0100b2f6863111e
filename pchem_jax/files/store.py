"""Saved results: a folder with one TIFF a map, and ``summary.json``.

Files are written in a staging folder and moved into place, the summary last. A folder without a summary is
therefore unfinished, and a move that was cut short can be completed from the staging folder.
"""

import json
import os
import re
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import tifffile

from pchem_jax.errors import AlreadyDoneError, InputError, MissingFileError, OutputExistsError

FORMAT_VERSION = 1
SUMMARY, REPORT = "summary.json", "report.html"
UNFINISHED, _SAVING, _LOCK = ".unfinished", ".saving", ".lock"

_MAPPED_ABOVE = 2**28  # bytes of maps; more stay on disk until they are used
_KEYS = ("shape", "units", "settings", "inputs", "statistics", "checks", "examples", "warnings")

PathLike = str | os.PathLike[str]


def map_file(folder: Path, name: str) -> Path:
    return folder / f"{name}.tif"


def holds_results(folder: PathLike) -> bool:
    """Whether a path is a folder of results, finished or not."""
    return any((Path(folder).expanduser() / name).exists() for name in (SUMMARY, UNFINISHED))


def tiff_options(name: str, unit: str) -> dict[str, Any]:
    return {"photometric": "minisblack", "metadata": {"axes": "YX", "quantity": name, "unit": unit}}


@contextmanager
def claim(folder: PathLike) -> Iterator[Path]:
    """Make a folder and keep other writers out. The system frees the lock when a process is killed."""
    path = Path(folder).expanduser()
    if path.exists() and not path.is_dir():
        raise OutputExistsError(f"{path} is a file, and results need a folder. Give another name.")
    created = not path.exists()
    lock = filelock.FileLock(path / _LOCK, timeout=0)
    try:
        path.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except filelock.Timeout:
        raise OutputExistsError(
            f"Another run is writing to {path}. Wait for it, or use another folder."
        ) from None
    except OSError as error:
        raise InputError(f"Cannot write to {path}: {error.strerror}. Use another folder.") from None
    try:
        yield path
    finally:
        lock.release()
        if created and all(entry.name == _LOCK for entry in path.iterdir()):
            shutil.rmtree(path, ignore_errors=True)


def refuse_to_replace(folder: Path, names: Iterable[str], run: str = "") -> None:
    """Raise if saving the maps ``names`` would destroy anything; ``run`` tells one run from another."""
    mend = "Use another folder, or --overwrite (overwrite=True in Python)."
    if (folder / SUMMARY).exists() or _cut_short(folder):
        kind = OutputExistsError
        with suppress(InputError, OSError):
            kind = AlreadyDoneError if _read_summary(folder / SUMMARY).get("run") == run else kind
        raise kind(f"{folder} already holds finished results. {mend}")
    for path in (folder / REPORT, *(map_file(folder, name) for name in names)):
        if path.exists():
            raise OutputExistsError(f"{path} already exists. {mend}")


def flush(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def write_json(path: Path, content: Any) -> None:
    """Write a file that is either whole or absent."""
    partial = path.with_suffix(".partial")
    partial.write_text(json.dumps(content, indent=1, allow_nan=False) + "\n", encoding="utf-8")
    flush(partial)
    partial.replace(path)


def _cut_short(folder: Path) -> Path | None:
    """The staging folder of results that are whole, but not yet all in place."""
    return next((folder / name for name in (_SAVING, UNFINISHED) if (folder / name / SUMMARY).exists()), None)


def complete_move(folder: Path) -> None:
    """Put whole, staged results in place of those that the folder held."""
    if (staging := _cut_short(folder)) is None:
        return
    if (folder / SUMMARY).exists():
        with suppress(InputError):
            for name in _read_summary(folder / SUMMARY)["units"]:
                map_file(folder, name).unlink(missing_ok=True)
        (folder / REPORT).unlink(missing_ok=True)
        (folder / SUMMARY).unlink()
    for path in (*staging.glob("*.tif"), staging / SUMMARY):
        path.replace(folder / path.name)
    shutil.rmtree(staging, ignore_errors=True)


def publish(staging: Path, summary: dict[str, Any]) -> None:
    for name in summary["units"]:
        flush(map_file(staging, name))
    write_json(staging / SUMMARY, summary | {"format_version": FORMAT_VERSION})
    complete_move(staging.parent)


def save(
    folder: PathLike, arrays: Mapping[str, np.ndarray], summary: dict[str, Any], *, overwrite: bool
) -> None:
    with claim(folder) as path:
        complete_move(path)
        if not overwrite:
            refuse_to_replace(path, arrays)
        staging = path / _SAVING
        shutil.rmtree(staging, ignore_errors=True)
        try:
            staging.mkdir()
            for name, unit in summary["units"].items():
                tifffile.imwrite(map_file(staging, name), arrays[name], **tiff_options(name, unit))
            publish(staging, summary)
        finally:
            if not (staging / SUMMARY).exists():
                shutil.rmtree(staging, ignore_errors=True)


def _read_summary(path: Path) -> dict[str, Any]:
    try:
        summary: dict[str, Any] = json.loads(path.read_bytes())
        version = summary["format_version"]
        newer = version > FORMAT_VERSION
        whole = newer or (
            all(key in summary for key in _KEYS)
            and all(re.fullmatch(r"\w+", name) for name in summary["units"])
        )
    except (ValueError, KeyError, TypeError):
        newer = whole = False
    if newer:
        raise InputError(
            f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}. Upgrade "
            "pchem-jax."
        )
    if not whole:
        raise InputError(
            f"{path} is damaged, or is not a pchem-jax summary. Restore it, or run the fit again."
        )
    return summary


def _read_map(path: Path, shape: tuple[int, ...], *, mapped: bool) -> np.ndarray:
    mend = "Restore it, or run the fit again."
    if not path.exists():
        raise MissingFileError(f"{path} is missing from the results. {mend}")
    try:
        with tifffile.TiffFile(path) as tiff:
            page = tiff.pages.first
            if page.shape != shape:
                raise ValueError(f"its shape is {page.shape}, not {shape}")
            if mapped and page.is_memmappable:
                return np.memmap(path, np.dtype(page.dtype), "c", page.dataoffsets[0], shape)
            return page.asarray()
    except Exception as error:  # tifffile raises many kinds on a damaged file
        raise InputError(f"{path} is damaged ({error}). {mend}") from None


def load(folder: PathLike) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    path = Path(folder).expanduser()
    if not path.exists():
        raise MissingFileError(f"There is no folder {path}. Give the folder that characterize wrote.")
    staging = _cut_short(path) or path
    if not (staging / SUMMARY).exists():
        if (path / UNFINISHED).exists():
            raise InputError(f"The run in {path} is unfinished. Repeat its command to carry on.")
        raise InputError(f"{path} holds no {SUMMARY}. Give the folder that characterize wrote.")
    summary = _read_summary(staging / SUMMARY)
    shape = tuple(summary["shape"])
    mapped = 4 * np.prod(shape) * len(summary["units"]) > _MAPPED_ABOVE
    places = {name: staging if map_file(staging, name).exists() else path for name in summary["units"]}
    return {
        name: _read_map(map_file(place, name), shape, mapped=mapped) for name, place in places.items()
    }, summary
