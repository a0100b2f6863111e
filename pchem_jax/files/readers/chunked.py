"""Arrays in chunked containers, which read back a fill value wherever nothing was written."""

from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from pchem_jax.files.readers.axes import Axes
from pchem_jax.files.readers.combining import KeptFrames, missing_note
from pchem_jax.files.readers.frames import Frames


def without_unwritten(
    frames: Frames, axes: Axes, chunks: Sequence[int], written: Iterable[Sequence[int]], name: str
) -> Frames:
    """Leave out the frames that lack a chunk which others have. `written` holds each chunk's first index."""
    total, depth = frames.shape[0], axes.of(chunks, 1)[0]
    counts = Counter(
        axes.of(corner, 0)[0]
        for corner in written
        if all(corner[axis] <= index < corner[axis] + chunks[axis] for axis, index in axes.fixed.items())
    )
    most = max(counts.values(), default=0)
    firsts = np.array(sorted(first for first, count in counts.items() if count == most), int)
    kept = (firsts[:, None] + np.arange(min(depth, total))).ravel()
    kept = kept[kept < total]
    notes = missing_note(name, kept, total)
    return KeptFrames(frames, kept).noting(*notes) if notes else frames
