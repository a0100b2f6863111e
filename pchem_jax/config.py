"""TOML configurations and presets, however an editor saved them."""

import codecs
import difflib
import os
import re
import tomllib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from pchem_jax.errors import InputError, MissingFileError

_TABLES = ("characterize", "simulate")
_LARGEST = 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STRING_OR_COMMENT = re.compile(r"""#.*|'[^'\n]*'|"([^"\n]*)\"""")


def presets() -> dict[str, Path]:
    """The presets by name: inside an installed package, or beside it in a checkout."""
    package = Path(__file__).parent
    folder = package / "presets" if (package / "presets").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def check_keys(keys: Iterable[str], known: Sequence[str], owner: str) -> None:
    for key in keys:
        if key not in known:
            nearest = difflib.get_close_matches(key.lower(), known, n=1, cutoff=0)[0]
            raise InputError(f"{owner} has an unknown key {key!r}. The nearest known one is {nearest!r}.")


def _locate(source: str | os.PathLike[str]) -> Path:
    path, known = Path(source).expanduser(), presets()
    if path.is_file():
        return path
    if str(source).removesuffix(".toml") in known:
        return known[str(source).removesuffix(".toml")]
    raise MissingFileError(
        f"There is no configuration file {path}. Give a TOML file, or a preset: {', '.join(known)}."
    )


def _decode(path: Path) -> str:
    if path.stat().st_size > _LARGEST:
        raise InputError(f"{path} is too large to be a configuration. Give a TOML file.")
    raw = path.read_bytes()
    unmarked = "utf-16-le" if raw[1:2] == b"\0" else "utf-16-be" if raw[:1] == b"\0" else "utf-8-sig"
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), unmarked)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise InputError(
            f"Line {line} of {path} is not in the UTF-8 or UTF-16 encoding. Save it as UTF-8."
        ) from None
    return re.sub(r"\r+\n?", "\n", text).rstrip("\x1a")


def _keep_backslashes(match: re.Match[str]) -> str:
    """Make a Windows path in double quotes literal. TOML would put a line break in ``data\\new``."""
    inside = match[1]
    if inside is None or "\\" not in re.sub(r"\\\\|\\u[0-9a-fA-F]{4}", "", inside):
        return match[0]
    return '"' + inside.replace("\\", "\\\\") + '"'


def read_table(
    source: str | os.PathLike[str], table: str, known: Sequence[str]
) -> tuple[dict[str, Any], Path]:
    """One command's settings, from its own table or from the top level, and the folder of the file."""
    path = _locate(source)
    text = _decode(path)
    try:
        content = tomllib.loads(_STRING_OR_COMMENT.sub(_keep_backslashes, text))
    except tomllib.TOMLDecodeError as error:
        where = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(where[1]) - 1] if where else text.rstrip().rpartition("\n")[2]
        raise InputError(
            f"{path} is not valid TOML: {error}: {line.strip()[:80]!r}. Write key = value, with text in "
            "straight quotes, true and false in lower case, and a point in numbers."
        ) from None
    tables = {key: value for key, value in content.items() if isinstance(value, dict)}
    check_keys(tables, _TABLES, str(path))
    if tables and table not in tables and len(tables) == len(content):
        raise InputError(f"{path} has no [{table}] table. Add one, or give another file.")
    settings = {key: value for key, value in content.items() if key not in tables} | tables.get(table, {})
    settings = {key.replace("-", "_"): value for key, value in settings.items()}
    check_keys(settings, known, str(path))
    return settings, path.parent


def resolve_path(text: str, folder: Path) -> str:
    """A path from a configuration: relative to the file's folder, with either kind of slash."""
    if os.name != "nt":
        if re.match(r"[A-Za-z]:[\\/]|\\\\", text):
            raise InputError(f"{text} is a path on a Windows drive or share. Give its path on this computer.")
        text = text if (folder / text).exists() else text.replace("\\", "/")
    return str(folder / Path(text).expanduser())
