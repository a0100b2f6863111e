"""Frames from a list of TIFF pages."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import tifffile

from pchem_jax.errors import InputError
from pchem_jax.files.extras import require
from pchem_jax.files.readers.checks import check_holds, reading, shape_text
from pchem_jax.files.readers.frames import Block, Frames, Indices, as_slice, native, runs, table_text
from pchem_jax.files.readers.offsets import OffsetFrames
from pchem_jax.files.readers.tiff.directories import Page


class DecodedPages(Frames):
    """Compressed, tiled or bit-packed pages, which tifffile decodes one at a time."""

    def __init__(self, paths: Sequence[Path], files: Indices, pages: Sequence[Page]) -> None:
        self.paths, self.files = paths, files
        self.directories = np.array([page.directory for page in pages])
        self.shape, self.dtype = (len(pages), *pages[0].layout.shape), native(pages[0].layout.dtype)

    def locator(self) -> str:
        return table_text(self.files, self.directories)

    def read(self, frames: range, rows: range, columns: range) -> Block:
        out = self.blank(frames, rows, columns)
        files, directories = self.files[as_slice(frames)], self.directories[as_slice(frames)]
        for run in runs(files):
            path = self.paths[files[run.start]]
            with reading(path), tifffile.TiffFile(path, is_scanimage=False) as tiff:
                for frame, directory in zip(out[run], directories[run].tolist(), strict=True):
                    frame[...] = self._decode(tiff, directory, path)[as_slice(rows), as_slice(columns)]
        return out

    def _decode(self, tiff: tifffile.TiffFile, directory: int, path: Path) -> np.ndarray:
        check_holds(str(path), directory + 1, tiff.filehandle.size)
        tiff.filehandle.seek(directory)
        page = tifffile.TiffPage(tiff, index=0)
        check_holds(
            str(path),
            max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))),
            tiff.filehandle.size,
        )
        try:
            return page.asarray(maxworkers=1).reshape(self.shape[1:])
        except Exception as error:
            if isinstance(error, ImportError) or "imagecodecs" in str(error):
                require("imagecodecs", "codecs", f"Decoding {path.name}")
            raise


def page_frames(
    pages: Sequence[Page], name: str, others: Sequence[Path] = (), *, display_palette: bool = True
) -> Frames:
    """Each page as a frame. `others` are further files of the set that the pages belong to."""
    first = pages[0].layout
    layouts = {id(page.layout): page for page in pages}.values()
    for page in layouts:
        page.layout.check(name, display_palette=display_palette)
        if (page.layout.shape, native(page.layout.dtype)) != (first.shape, native(first.dtype)):
            raise InputError(
                f"{page.path.name} has a page of {shape_text(page.layout.shape)} {page.layout.dtype.name} "
                f"among pages of {shape_text(first.shape)} {first.dtype.name}. Save the frames that belong "
                "together as a stack of their own."
            )
    numbers: dict[Path, int] = {}
    files = np.array([numbers.setdefault(page.path, len(numbers)) for page in pages])
    paths = list(dict.fromkeys([*numbers, *others]))
    starts = [page.start for page in pages]
    if None in starts or any(page.layout.dtype != first.dtype for page in layouts):
        return DecodedPages(paths, files, pages)
    return OffsetFrames(paths, np.array(starts), first.shape, first.dtype, files=files)
