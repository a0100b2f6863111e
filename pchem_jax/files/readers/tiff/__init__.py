"""TIFF, in the dialects that acquisition programs write."""

from pathlib import Path

from pchem_jax.files.readers.frames import Frames
from pchem_jax.files.readers.options import ReadOptions
from pchem_jax.files.readers.tiff import imagej, micromanager, ndtiff, ome, series, vendors
from pchem_jax.files.readers.tiff.camera import camera_settings
from pchem_jax.files.readers.tiff.directories import Directories

DIALECTS = (ndtiff, micromanager, ome, imagej, vendors)
"""In order of authority: a Micro-Manager file also has OME and ImageJ descriptions."""


def open_file(path: Path, options: ReadOptions) -> Frames:
    with Directories(path) as tiff:
        opened = (dialect.open_frames(tiff, options) for dialect in DIALECTS)
        frames = next(filter(None, opened), None) or series.open_frames(tiff, options)
        return frames.described(camera_settings(tiff))
