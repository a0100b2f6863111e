"""From a path, a folder or a glob to the files of one stack, in order."""

import glob
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from pchem_jax.errors import InputError, MissingFileError
from pchem_jax.files.readers.axes import pick
from pchem_jax.files.readers.checks import counted, listing, reading
from pchem_jax.files.readers.formats import RAW, REFUSALS, named_format
from pchem_jax.files.readers.members import Attached
from pchem_jax.files.readers.names import gap_notes, natural_key, template
from pchem_jax.files.readers.options import ReadOptions
from pchem_jax.files.readers.zarr import is_store

SYSTEM_NAMES = ("thumbs.db", "ehthumbs.db", "desktop.ini", "__macosx", "icon\r", "ndtiff.index")
SIDECAR_ENDINGS = ("metadata.txt", "comments.txt", "displaysettings.json", "display_settings.txt")
_SET_MARK = re.compile(r"_?(MMStack|NDTiffStack).*")
_NAME_FIELDS = {
    "channel": re.compile(r"(?<![a-z])(?:channel|chan|ch|c)_?([0-9]+)", re.IGNORECASE),
    "position": re.compile(r"(?<![a-z])(?:position|pos|xy)_?([0-9]+)", re.IGNORECASE),
}


class Found(NamedTuple):
    paths: list[Path]
    dataset: Attached | None
    notes: list[str]
    name: str


def is_system_file(path: Path) -> bool:
    name = path.name.lower()
    return name.startswith((".", "~$")) or name in SYSTEM_NAMES or name.endswith(SIDECAR_ENDINGS)


def stem(path: Path) -> str:
    """A name without its extensions, so that run.tif sorts before run_1.tif."""
    return re.sub(r"(\.ome|\.fits?|\.fts)?\.(?![0-9]+$)[^.]*$", "", path.name, flags=re.IGNORECASE)


def in_natural_order(paths: Sequence[Path]) -> list[Path]:
    return sorted(paths, key=lambda path: (natural_key(str(path.parent)), natural_key(stem(path)), path.name))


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
        if path.is_dir() and not is_store(path):
            paths, notes = _frame_files(list(path.iterdir()), options, str(path), whole_folder=True)
        elif path.exists():
            paths, notes = [path], []
        else:
            paths, notes = _frame_files(_matches(path, text), options, text, whole_folder=False)
            return Found(paths, dataset, notes, f"{path.parent.name}/{path.name}")
    return Found(paths, dataset, notes, path.name + (f"::{dataset}" if dataset else ""))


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


def _frame_files(
    entries: list[Path], options: ReadOptions, name: str, *, whole_folder: bool
) -> tuple[list[Path], list[str]]:
    entries = in_natural_order([entry for entry in entries if not is_system_file(entry)])
    folders = {entry for entry in entries if entry.is_dir() and not is_store(entry)}
    files = [entry for entry in entries if entry not in folders]
    formats = {file: named_format(file) for file in files}
    paths = [file for file in files if formats[file] and (formats[file] is not RAW or options.raw_shape)]
    if not paths:  # no extension helps: take all but what is known to be something else
        other = tuple(suffix for refusal in REFUSALS for suffix in refusal.suffixes)
        paths = [file for file in files if formats[file]] or [
            file for file in files if not file.name.lower().endswith(other)
        ]
    if not paths and (folders or not files):
        inside = (
            f" It has the folders {listing(sorted(folder.name for folder in folders))}: give one of them."
        )
        raise InputError(f"{name} holds no frame files.{inside if folders else ' Check the path.'}")
    if not paths:  # opening one says what it is, and what to do about it
        return [max(files, key=lambda file: file.stat().st_size)], []

    kept = set(paths)
    passed = [entry.name for entry in entries if entry not in kept]
    notes = (
        [f"Passed over {counted(len(passed), 'file')} without frames: {listing(passed)}."] if passed else []
    )
    paths = _one_of_each_field(paths, options, name)
    families = _families(paths)
    if len(families) > 1 and whole_folder:
        raise InputError(
            f"{name} holds files of more than one stack: {listing(families)}. Give one file, or a glob that "
            f'picks one stack, such as "{Path(name, families[0])}".'
        )
    if len(families) > 1:
        notes.append(f"Files of different names were joined into one stack: {listing(families)}.")
    return paths, notes + gap_notes([stem(path) for path in paths if not _SET_MARK.search(path.name)])


def _families(paths: list[Path]) -> list[str]:
    """A name or a glob for each group of files that differ only in their numbers."""
    groups: dict[tuple[str, object], list[str]] = {}
    for path in paths:
        groups.setdefault((template(_SET_MARK.sub("", stem(path))), named_format(path)), []).append(path.name)
    return [names[0] if len(names) == 1 else re.sub("[0-9]+", "*", names[-1]) for names in groups.values()]


def _one_of_each_field(paths: list[Path], options: ReadOptions, name: str) -> list[Path]:
    """Where names number a channel or a position as well as the frame, keep the chosen one."""
    for option, field in _NAME_FIELDS.items():
        places = [_SET_MARK.sub("", f"{path.parent.name}/{path.name}") for path in paths]
        values = [int(found[-1]) if (found := field.findall(place)) else None for place in places]
        choices = sorted({value for value in values if value is not None})
        if (
            len(choices) > 1
            and None not in values
            and len({field.sub("", place) for place in places}) < len(places)
        ):
            if option == "channel" and len(choices) == len(paths) > 16:
                continue  # it is the only number, and counts frames
            chosen = pick(option, choices, options, name)
            paths = [path for path, value in zip(paths, values, strict=True) if value == chosen]
    return paths
