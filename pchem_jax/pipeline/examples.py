"""Histograms of a few telling pixels, kept in the summary so that a report needs no frames."""

from typing import Any

import numpy as np

from pchem_jax.pipeline.binning import histograms
from pchem_jax.pipeline.engine import Engine
from pchem_jax.pipeline.samples import PatchSamples, Source
from pchem_jax.pipeline.statistics import MapSample
from pchem_jax.pipeline.windows import choose_windows
from pchem_jax.status import Status

_MOST_FLAGGED = 6


def _choose(sample: MapSample) -> dict[int, str]:
    """Pixel numbers, with labels: ok pixels by read noise, and one for each of the commonest flags."""
    status, noise = sample["status"], sample["read_noise"]
    chosen: dict[int, str] = {}
    if (ok := np.flatnonzero(status == 0)).size:
        ranks = {"typical": len(ok) // 2, "quiet": len(ok) // 20, "noisiest ok": len(ok) - 1}
        order = np.argpartition(noise[ok], list(ranks.values()))
        for label, rank in ranks.items():
            chosen.setdefault(int(ok[order[rank]]), label)
    flagged = np.flatnonzero(status)
    members = {flag: flagged[status[flagged] & flag != 0] for flag in Status}
    for flag in sorted(members, key=lambda flag: -len(members[flag]))[:_MOST_FLAGGED]:
        if len(members[flag]):
            pixel = int(members[flag][len(members[flag]) // 2])
            chosen.setdefault(pixel, ", ".join(Status(int(status[pixel])).reasons))
    return {pixel * sample.stride: label for pixel, label in chosen.items()}


def examples(sample: MapSample, source: Source, engine: Engine, chunk_frames: int) -> list[dict[str, Any]]:
    chosen = _choose(sample)
    places = [divmod(pixel, sample.sheets.shape[1]) for pixel in chosen]
    samples = PatchSamples(source, [(slice(r, r + 1), slice(c, c + 1)) for r, c in places], chunk_frames)
    found: list[dict[str, Any]] = [
        {"label": label, "row": row, "column": column}
        for label, (row, column) in zip(chosen.values(), places, strict=True)
    ]
    for group in histograms([samples], choose_windows([samples], [source.unit_step]), engine, 2**22):
        for index, pixel in enumerate(group.pixels):
            counts = group.counts[0][index, : group.windows[0].size[index]].astype(int).tolist()
            found[pixel] |= {
                "first": float(group.offset[index]),
                "width": float(group.unit[index]),
                "counts": counts,
                "outside": source.frames - sum(counts),
            }
    return found
