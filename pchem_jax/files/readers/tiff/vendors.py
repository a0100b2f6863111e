"""Files whose axes are in their maker's own tags: MetaMorph, FluoView and ScanImage."""

import math
import re

import tifffile

from pchem_jax.files.readers.frames import Frames
from pchem_jax.files.readers.options import ReadOptions
from pchem_jax.files.readers.tiff.directories import Directories
from pchem_jax.files.readers.tiff.planes import described_frames, only_series

METAMORPH, FLUOVIEW, SOFTWARE = 33629, 34362, 305


def open_frames(tiff: Directories, options: ReadOptions) -> Frames | None:
    shape: tuple[int, ...]
    if METAMORPH in tiff.first_tags or FLUOVIEW in tiff.first_tags:
        with tifffile.TiffFile(tiff.path) as file:
            shape, labels = file.series[0].shape, file.series[0].axes
        if math.prod(shape[:-2]) < len(tiff.images):
            return None  # the tags describe one page of many
    elif (channels := _scanimage_channels(tiff)) > 1:
        shape, labels = (-(-len(tiff.images) // channels), channels, *tiff.first.layout.shape), "TCYX"
    else:
        return None
    return only_series(described_frames(tiff.images, shape, labels, options, tiff.name), options, tiff.name)


def _scanimage_channels(tiff: Directories) -> int:
    software = [tiff.text(tiff.first_tags[SOFTWARE])] if SOFTWARE in tiff.first_tags else []
    text = "\n".join([*software, *tiff.first_descriptions])
    if saved := re.search(r"SI\d*\.(?:hChannels\.)?channels?Save = \[(.*?)\]", text):
        return len(re.findall(r"\d+", saved[1]))
    count = re.search(r"state\.acq\.numberOfChannelsSave=(\d+)", text)
    return int(count[1]) if count else 1
