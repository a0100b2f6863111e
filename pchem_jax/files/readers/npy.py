"""NumPy's .npy files. Only the header is parsed, so nothing is ever unpickled."""

from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from pchem_jax.files.readers.arrays import arrange_array
from pchem_jax.files.readers.axes import Axes
from pchem_jax.files.readers.frames import Frames
from pchem_jax.files.readers.offsets import stored_array
from pchem_jax.files.readers.options import ReadOptions


class Header(NamedTuple):
    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype
    length: int

    def axes(self, options: ReadOptions, name: str) -> Axes:
        """The axes of the C-ordered array that the bytes make."""
        axes = arrange_array(self.shape, self.dtype, options, name)
        return axes.reversed() if self.fortran_order else axes


def read_header(file: IO[bytes]) -> Header:
    first_version = np.lib.format.read_magic(file) == (1, 0)
    parse = np.lib.format.read_array_header_1_0 if first_version else np.lib.format.read_array_header_2_0
    return Header(*parse(file), file.tell())


def open_file(path: Path, options: ReadOptions) -> Frames:
    with path.open("rb") as file:
        header = read_header(file)
    return stored_array(path, header.length, header.dtype, header.axes(options, path.name))
