"""From whatever the user gave to a `Stack`."""

import os
from pathlib import Path
from typing import Any

from pchem_jax.errors import InputError
from pchem_jax.files.readers import npy
from pchem_jax.files.readers.arrays import open_array
from pchem_jax.files.readers.checks import counted, reading
from pchem_jax.files.readers.options import ReadOptions
from pchem_jax.files.readers.stack import Stack, select

NO_OPTIONS = ReadOptions()


def open_stack(
    source: Any, options: ReadOptions = NO_OPTIONS, *, min_frames: int = 2, clip_frames: bool = False
) -> Stack:
    """Open a stack without reading its frames."""
    if isinstance(source, Stack):
        return source
    if isinstance(source, str | os.PathLike):
        import tifffile

        path = Path(source).expanduser().absolute()
        name = path.name
        with reading(path):
            if path.suffix == ".npy":
                frames = npy.open_file(path, options)
            else:
                frames = open_array(tifffile.imread(path), options, name)
    else:
        name = "the array"
        frames = open_array(source, options, name)
    stack = select(frames, name, options, clip_frames=clip_frames)
    if stack.shape[0] < min_frames:
        raise InputError(f"{name} has {counted(stack.shape[0], 'frame')}; at least {min_frames} are needed.")
    return stack
