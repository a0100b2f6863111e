"""Files whose axes are in their maker's own tags: MetaMorph, FluoView and ScanImage."""

import math
import re

from pchem_jax.files.readers.frames import Frames
from pchem_jax.files.readers.members import only_series
from pchem_jax.files.readers.options import ReadOptions
from pchem_jax.files.readers.tiff.directories import Directories
from pchem_jax.files.readers.tiff.pages import open_quietly
from pchem_jax.files.readers.tiff.planes import described_frames

METAMORPH, FLUOVIEW, SOFTWARE = 33629, 34362, 305


def open_frames(tiff: Directories, options: ReadOptions) -> Frames | None:
    shape: tuple[int, ...]
    if METAMORPH in tiff.first_tags or FLUOVIEW in tiff.first_tags:
        with open_quietly(tiff.path) as file:
            shape, labels = file.series[0].shape, file.series[0].axes
        if math.prod(shape[:-2]) < len(tiff.images):
            return None  # the tags describe one page of many
    elif (channels := _scanimage_channels(tiff)) > 1:
        shape, labels = (-(-len(tiff.images) // channels), channels, *tiff.first.layout.shape), "TCYX"
    else:
        return None
    return only_series(described_frames(tiff.images, shape, labels, options, tiff.name), options, tiff.name)


def _scanimage_channels(tiff: Directories) -> int:
    text = "\n".join([tiff.first_text(SOFTWARE), *tiff.first_descriptions])
    if saved := re.search(r"SI\d*\.(?:hChannels\.)?channels?Save = \[(.*?)\]", text):
        return len(re.findall(r"\d+", saved[1]))
    count = re.search(r"state\.acq\.numberOfChannelsSave=(\d+)", text)
    return int(count[1]) if count else 1
