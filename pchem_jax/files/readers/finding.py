"""From a path, a folder or a glob to the files of one stack, in order."""

import glob
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from pchem_jax.errors import InputError, MissingFileError
from pchem_jax.files.readers.checks import counted, listing, reading
from pchem_jax.files.readers.formats import COMPANION, PNG, RAW, REFUSALS, VENDORS, named_format
from pchem_jax.files.readers.members import Attached
from pchem_jax.files.readers.options import ReadOptions
from pchem_jax.files.readers.ordering import in_natural_order, one_stack, stem
from pchem_jax.files.readers.raw import is_laid_out
from pchem_jax.files.readers.vendors import andor_spool, picasso
from pchem_jax.files.readers.zarr import is_store

SYSTEM_NAMES = ("thumbs.db", "ehthumbs.db", "desktop.ini", "__macosx", "icon\r", "ndtiff.index")
SIDECAR_ENDINGS = ("metadata.txt", "comments.txt", "displaysettings.json", "display_settings.txt")
MOST_PICTURES = 16
"""So many PNG files beside frames of another format are previews or plots."""


class Found(NamedTuple):
    paths: list[Path]
    dataset: Attached | None
    notes: list[str]
    name: str
    used: Sequence[str] = ()
    """The options that chose among the files."""


def is_system_file(path: Path) -> bool:
    name = path.name.lower()
    return name.startswith((".", "~$")) or name in SYSTEM_NAMES or name.endswith(SIDECAR_ENDINGS)


def find(source: str | os.PathLike[str], options: ReadOptions) -> Found:
    text, dataset = os.fsdecode(source), None
    if not text.strip() or "\0" in text:
        raise InputError(f"{text!r} is not a path. Give a file, a folder or a glob.")
    if re.match(r"[a-z][a-z0-9]+://", text):
        raise InputError(f"{text} is a web address. Download the data, and give its path.")
    with reading(text):
        if "::" in text and not os.path.lexists(_absolute(text)):
            text, _, member = text.rpartition("::")
            dataset = Attached(member) if member else None
        path = _absolute(text)
        if path.name == "NDTiff.index" or path.name in ("zarr.json", ".zarray", ".zgroup"):
            path = path.parent
        name = path.name + (f"::{dataset}" if dataset else "")
        if path.is_dir() and not is_store(path):
            entries, place = list(path.iterdir()), str(path)
        elif path.exists():
            return Found([path], dataset, [], name)
        else:
            entries, place, name = _matches(path, text), text, f"{path.parent.name}/{path.name}"
        paths, notes = _frame_files(entries, options, place)
    paths, order = one_stack(paths, replace(options, dataset=dataset or options.dataset), place)
    return Found(paths, dataset, notes + order.notes, name, order.used)


def _absolute(text: str) -> Path:
    path = Path(os.path.expanduser(text)).absolute()  # noqa: PTH111  (Path's own raises for an unknown user)
    return path.resolve() if path.name == ".." else path


def _matches(pattern: Path, text: str) -> list[Path]:
    """Brackets are first taken as part of a name, and only then as a set of characters."""
    root = next((parent for parent in pattern.parents if parent.is_dir()), pattern.parent)
    rest = str(pattern.relative_to(root))
    for attempt in dict.fromkeys((rest.replace("[", "[[]"), rest)):
        if matches := glob.glob(attempt, root_dir=root, recursive=True):  # noqa: PTH207
            return [root / match for match in matches]
    hint = "Check the path."
    if os.sep == "/" and "\\" in text:
        hint = "It has Windows backslashes: write it with / on this system."
    if "*" in rest or "?" in rest:
        raise MissingFileError(f"No file matches {text}. {hint}")
    raise MissingFileError(f"{text} does not exist. {hint}")


def _frame_files(entries: list[Path], options: ReadOptions, name: str) -> tuple[list[Path], list[str]]:
    entries = in_natural_order([entry for entry in entries if not is_system_file(entry)])
    folders = {entry for entry in entries if entry.is_dir() and not is_store(entry)}
    files = [entry for entry in entries if entry not in folders]
    if not files:
        inside = (
            f" It has the folders {listing(sorted(folder.name for folder in folders))}: give one of them."
        )
        raise InputError(f"{name} holds no frame files.{inside if folders else ' Check the path.'}")
    paths = _with_frames(files, options)
    if not paths:  # opening one says what it is, and what to do about it
        largest = max(files, key=lambda file: file.stat().st_size)
        paths = [file for file in files if file.suffix == largest.suffix and is_laid_out(options)] or [
            largest
        ]

    kept = set(paths)
    passed = [entry.name for entry in entries if entry not in kept and not _describes_frames(entry)]
    return paths, [f"Passed over {counted(len(passed), 'other file')}: {listing(passed)}."] if passed else []


def _describes_frames(path: Path) -> bool:
    name = path.name.lower()
    movie = name.endswith(".yaml") and path.with_suffix(".raw").is_file()
    return movie or name.endswith(COMPANION.suffixes) or andor_spool.is_member(path) or name == "modifieddata"


def _with_frames(files: list[Path], options: ReadOptions) -> list[Path]:
    spooled = [file for file in files if andor_spool.PART.fullmatch(file.name)]
    if spooled and not is_laid_out(options):  # one file of a folder brings in the rest
        return list({file.parent: file for file in spooled}.values())
    formats = {file: found for file in files if (found := named_format(file))}
    paths = [
        file
        for file, found in formats.items()
        if found is not RAW or options.raw_shape or picasso.sidecar_of(file)
    ]
    pictures = sum(formats[file] is PNG for file in paths)
    if pictures <= max(MOST_PICTURES, len(paths) - pictures):
        others = [file for file in paths if formats[file] is not PNG]
        paths = others or [file for file in formats if formats[file] is RAW and pictures == 1] or paths
    exports = [stem(file) for file in paths if formats[file] not in VENDORS]
    paths = [
        file
        for file in paths
        if formats[file] not in VENDORS or not any(export.startswith(stem(file)) for export in exports)
    ]
    # Where no extension helps, take all but what is known to be something else.
    other = tuple(suffix for refusal in REFUSALS for suffix in refusal.suffixes)
    unknown = [file for file in files if file not in formats and not file.name.lower().endswith(other)]
    if options.raw_shape and unknown and all(formats[file] is PNG for file in paths):
        return unknown
    return paths or list(formats) or unknown
