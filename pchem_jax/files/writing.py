"""Writing a stack a block of frames at a time."""

import math
import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from jaxtyping import Shaped

from pchem_jax.errors import InputError, OutputExistsError

STACK_SUFFIXES = (".tif", ".tiff", ".npy")


def check_free(path: Path, *, overwrite: bool) -> None:
    if path.is_dir():
        raise OutputExistsError(f"{path} is a folder. Give a file's name.")
    if path.exists() and not overwrite:
        raise OutputExistsError(f"{path} already exists. Give another name, or --overwrite.")


@contextmanager
def whole_or_absent(path: Path) -> Iterator[Path]:
    """A temporary path beside ``path``, which takes its place once it is written."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{os.getpid()}-{path.name}")
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def with_progress(
    blocks: Iterable[np.ndarray], stage: str, total: int, progress: Callable[[str, int, int], None]
) -> Iterator[np.ndarray]:
    """The same blocks, with the frames so far reported as each is taken."""
    done = 0
    for block in blocks:
        done += len(block)
        progress(stage, done, total)
        yield block


def write_stack(
    path: Path,
    blocks: Iterable[Shaped[np.ndarray, "_ rows columns"]],
    shape: tuple[int, ...],
    dtype: np.dtype,
) -> None:
    """Write a multipage TIFF, or a NumPy file if the name says so."""
    if path.suffix.lower() not in STACK_SUFFIXES:
        raise InputError(
            f"Cannot write a stack as {path.name}. End the name in {' or '.join(STACK_SUFFIXES)}."
        )
    size = math.prod(shape) * dtype.itemsize
    with whole_or_absent(path) as partial:
        if size > (free := shutil.disk_usage(path.parent).free):
            raise InputError(
                f"{path} needs {size / 1e9:.1f} GB, and its disk has {free / 1e9:.1f} GB free. Make room."
            )
        frames = (np.ascontiguousarray(frame, dtype) for block in blocks for frame in block)
        if path.suffix.lower() != ".npy":
            options: dict[str, Any] = {
                "photometric": "minisblack",
                "metadata": {"axes": "TYX"},
                "bigtiff": size + 400 * shape[0] > 2**31,
            }
            tifffile.imwrite(partial, frames, shape=shape, dtype=dtype, **options)
            return
        with partial.open("wb") as file:
            np.lib.format.write_array_header_1_0(
                file, {"descr": dtype.str, "fortran_order": False, "shape": shape}
            )
            file.writelines(frame.data for frame in frames)
