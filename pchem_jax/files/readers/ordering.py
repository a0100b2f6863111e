"""Whether some files are one stack, and the order of its frames, from their names."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from pchem_jax.files.readers.checks import ChoiceError, listing
from pchem_jax.files.readers.formats import named_format
from pchem_jax.files.readers.names import natural_key, template
from pchem_jax.files.readers.options import ALL, ReadOptions
from pchem_jax.files.readers.sequences import Order, put_in_order

_SET_MARK = re.compile(r"_?(MMStack|NDTiffStack).*")
"""What follows this in a name is the business of the set's own index."""


def stem(path: Path) -> str:
    """A name without its extensions, so that run.tif sorts before run_1.tif."""
    return re.sub(r"(\.ome|\.fits?|\.fts)?\.(?![0-9]+$)[^.]*$", "", path.name, flags=re.IGNORECASE)


def in_natural_order(paths: Sequence[Path]) -> list[Path]:
    return sorted(paths, key=lambda path: (natural_key(str(path.parent)), natural_key(stem(path)), path.name))


def one_stack(
    paths: Sequence[Path], options: ReadOptions, name: str, *, listed: bool = False
) -> tuple[list[Path], Order]:
    """The files of the stack that `options` pick, first frame first. Several stacks are refused.

    Files that the user `listed` may have unlike names, unless those form more than one numbered run.
    """
    paths = in_natural_order(paths)
    shared = len(os.path.commonprefix([path.parent.parts for path in paths]))  # noqa: RUF071
    names = ["/".join([*path.parent.parts[shared:], _SET_MARK.sub("", stem(path))]) for path in paths]
    families: dict[tuple[str, object], list[Path]] = {}
    for path, each in zip(paths, names, strict=True):
        families.setdefault((template(each), named_format(path)), []).append(path)
    if len(families) > 1:
        globs = [_glob(family, shared) for family in families.values()]
        runs = sum(len(family) > 2 for family in families.values())
        if options.dataset != ALL and (not listed or runs > 1):
            raise ChoiceError(
                f"{name} holds files of more than one stack: {listing(globs)}. Give one file, or a glob that "
                f'picks one stack, such as "{Path(*paths[0].parts[:shared], globs[0])}". If they are parts '
                f"of one stack, --dataset {ALL} joins them."
            )
        note = f"Files of different names were joined into one stack: {listing(globs)}."
        return paths, Order([], [note], [])

    groups: dict[str, list[Path]] = {}
    for path, each in zip(paths, names, strict=True):
        groups.setdefault(each, []).append(path)
    order, files = put_in_order(list(groups), options, name, listed=listed), list(groups.values())
    return [path for index in order.indices for path in files[index]], order


def _glob(family: Sequence[Path], shared: int) -> str:
    name = "/".join(family[-1].parts[shared:])
    start = name.removesuffix(family[-1].suffix)
    return name if len(family) == 1 else re.sub("[0-9]+", "*", start) + family[-1].suffix
