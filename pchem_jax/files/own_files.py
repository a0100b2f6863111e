"""Whether pchem-jax wrote a file. Most of its files say so; a results folder lists those that cannot."""

import json
import zipfile
import zlib
from collections.abc import Iterable
from contextlib import suppress
from itertools import chain
from pathlib import Path

import tifffile

from pchem_jax.errors import OutputExistsError

SOFTWARE = "pchem-jax"

_LEDGER = ".written"
_REPORT_MARK = b'<meta name="generator" content="pchem-jax">'
_SUMMARY_START = (b'{\n "warnings"', b'{\r\n "warnings"')
_TRUTH = {"gain.npy", "bias.npy", "sigma.npy", "stuck.npy"}
_END = 2**16  # bytes at each end of a file that stand for it


def quantity(page: tifffile.TiffPage) -> str | None:
    """The name of the map that a TIFF page was saved as."""
    with suppress(ValueError, KeyError, TypeError):
        described = json.loads(page.description)
        return str(described["quantity"]) if "unit" in described else None
    return None


def is_report(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return _REPORT_MARK in file.read(512)
    return False


def _says_so(path: Path) -> bool:
    with suppress(Exception):  # a file that cannot be read as one of ours is not one
        with path.open("rb") as file:
            head = file.read(2)
        if head.startswith((b"II", b"MM")):
            with tifffile.TiffFile(path) as tiff:
                return tiff.pages.first.software == SOFTWARE or quantity(tiff.pages.first) is not None
        if head.startswith(b"PK"):
            with zipfile.ZipFile(path) as archive:
                return set(archive.namelist()) >= _TRUTH
        if head.startswith(b"{"):
            text = path.read_bytes()
            return b'"format_version"' in text and b'"pchem_jax"' in text
        return is_report(path)
    return False


def _holds_pixels(path: Path) -> bool:
    with suppress(Exception), tifffile.TiffFile(path) as tiff:
        return tiff.pages.first.dataoffsets[0] < tiff.filehandle.size
    return path.stat().st_size > _END  # no map of ours that is cut so late has lost its name


def _is_wreck(path: Path) -> bool:
    """Whether one of the results' own files is so damaged that it holds nothing, as after a crash."""
    beside = path.with_name("gain.tif" if path.name == "summary.json" else "summary.json")
    if not _says_so(beside):
        return False
    listed = path.suffix == ".tif" and f'"{path.stem}":'.encode() in beside.read_bytes()
    if not (listed or path.name in ("summary.json", "report.html")):
        return False
    with path.open("rb") as file:
        head = file.read(_END)
        if head.startswith(_SUMMARY_START) or (head.startswith(b"II") and not _holds_pixels(path)):
            return True
        return not any(block.strip(b"\0") for block in chain([head], iter(lambda: file.read(_END), b"")))


def _entry(path: Path) -> str:
    size = path.stat().st_size
    with path.open("rb") as file:
        head = file.read(_END)
        file.seek(max(size - _END, 0))
        return f"{size} {zlib.crc32(head + file.read()):08x} {path.name!a}"


class OutputList:
    """The files that one command wrote into a folder, under names of its own choice.

    A later run of that command replaces only these, and only while they are as it left them.
    """

    def __init__(self, folder: Path, command: str) -> None:
        self._path, self._command = folder / f"{_LEDGER}-by-{command}", command

    def files(self) -> set[Path]:
        with suppress(OSError, ValueError):
            entries = set(self._path.read_text("ascii").splitlines())
            names = {entry.split(" ", 2)[-1] for entry in entries}
            named = (path for path in self._path.parent.iterdir() if ascii(path.name) in names)
            return {path for path in named if path.is_file() and _entry(path) in entries}
        return set()

    def refuse_others(self, paths: Iterable[Path]) -> None:
        for path in sorted(set(filter(Path.exists, paths)) - self.files()):
            raise OutputExistsError(
                f"{path} already exists, and is not as an earlier run of {self._command} left it. No other "
                "file is replaced, even with --overwrite. Move it away, or write somewhere else."
            )

    def add(self, paths: Iterable[Path]) -> None:
        entries = map(_entry, self.files() | set(paths))
        self._path.write_text("".join(f"{entry}\n" for entry in entries), "ascii")


def note_written(path: Path) -> None:
    if not is_ours(path):
        with suppress(OSError), (path.parent / _LEDGER).open("a", encoding="ascii") as ledger:
            ledger.write(_entry(path) + "\n")


def is_ours(path: Path) -> bool:
    if not path.is_file():
        return False
    with suppress(OSError, ValueError):
        if _says_so(path) or _is_wreck(path):
            return True
        return _entry(path) in (path.parent / _LEDGER).read_text("ascii").splitlines()
    return False


def refuse_other_output(path: Path) -> None:
    """Raise if the file under a map's name is another output of ours, such as a flux or a stack."""
    if not (path.exists() and is_ours(path)) or _is_wreck(path):
        return
    with suppress(tifffile.TiffFileError), tifffile.TiffFile(path) as tiff:
        if quantity(tiff.pages.first) == path.stem:
            return
    raise OutputExistsError(
        f"{path} already exists, and is no map of earlier results. No other file is replaced, even with "
        "--overwrite. Move it away, or write somewhere else."
    )


def refuse_foreign(path: Path) -> None:
    """Raise if something that pchem-jax did not write lies at this place in a results folder."""
    if path.exists() and not is_ours(path):
        raise OutputExistsError(
            f"{path} already exists, and pchem-jax did not write it. In a results folder only its own files "
            "are replaced, even with --overwrite. Move the file away, or write somewhere else."
        )
