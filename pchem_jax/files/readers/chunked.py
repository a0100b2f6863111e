"""Arrays in chunked containers, which read back a fill value wherever nothing was written."""

from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from pchem_jax.files.readers.axes import Axes
from pchem_jax.files.readers.combining import KeptFrames, missing_note
from pchem_jax.files.readers.frames import Frames


def chunk_counts(axes: Axes, chunks: Sequence[int], written: Iterable[Sequence[int]]) -> Counter[int]:
    """How many chunks start at each frame. `written` holds each chunk's first index."""
    return Counter(
        axes.of(corner, 0)[0]
        for corner in written
        if all(corner[axis] <= index < corner[axis] + chunks[axis] for axis, index in axes.fixed.items())
    )


def keep_chunks(frames: Frames, firsts: Iterable[int], depth: int, name: str) -> Frames:
    """Only the `depth` frames from each of `firsts`. The others are reported as missing."""
    total = frames.shape[0]
    kept = (np.array(sorted(firsts), int)[:, None] + np.arange(min(depth, total))).ravel()
    kept = kept[kept < total]
    notes = missing_note(name, kept, total)
    return KeptFrames(frames, kept).noting(*notes) if notes else frames
