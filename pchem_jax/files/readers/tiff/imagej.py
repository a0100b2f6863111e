"""ImageJ stacks and hyperstacks.

tifffile parses the header. Its series are not used, as they drop pages that were appended later, and make a
shorter stack of a file that is cut short. Above 4 GB only the first page header holds, so none are counted.
"""

import math

from pchem_jax.files.readers.frames import Frames
from pchem_jax.files.readers.members import only_series
from pchem_jax.files.readers.options import ReadOptions
from pchem_jax.files.readers.tiff.directories import Directories
from pchem_jax.files.readers.tiff.pages import open_quietly
from pchem_jax.files.readers.tiff.planes import MOST_CHANNELS, described_frames
from pchem_jax.files.readers.tiff.series import loose_pages

COUNTS = {"T": "frames", "Z": "slices", "C": "channels"}


def open_frames(tiff: Directories, options: ReadOptions) -> Frames | None:
    if not any(text.startswith(("ImageJ=", "SCIFIO=")) for text in tiff.first_descriptions):
        return None
    with open_quietly(tiff.path) as file:
        fields = file.imagej_metadata or {}
    labels = fields.get("order", "czt").upper()[::-1]
    labels = labels if sorted(labels) == sorted(COUNTS) else "TZC"
    sizes = [int(fields.get(COUNTS[label], 1)) for label in labels]
    if math.prod(sizes) == 1:
        sizes, labels = [int(fields.get("images", 1))], "?"
    count, first = math.prod(sizes), tiff.first

    beyond_offsets = (
        first.start is not None and count * first.layout.nbytes >= 2**32 and b"*" in tiff.head[2:4]
    )
    pages = [first] if beyond_offsets else tiff.images
    if len(pages) > count and max(sizes) == count and not _has_channels(sizes, labels):
        frames = loose_pages(pages, tiff.name, display_palette=True)  # appended after the header was written
    elif len(pages) > count and len(pages) % count:
        raise tiff.corrupt(f"its {len(pages)} pages do not fit the {count} that its ImageJ header describes")
    else:
        if len(pages) > count:  # more time points were appended
            sizes[labels.index("T")] *= len(pages) // count
        used = [axis for axis, size in enumerate(sizes) if size != 1]
        shape = [*(sizes[axis] for axis in used), *first.layout.shape]
        frames = described_frames(
            pages, shape, "".join(labels[axis] for axis in used) + "YX", options, tiff.name
        )
    return only_series(frames, options, tiff.name)


def _has_channels(sizes: list[int], labels: str) -> bool:
    return "C" in labels and 1 < sizes[labels.index("C")] <= MOST_CHANNELS
