"""Read noise over every pixel: its median, rms and tail."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int
from matplotlib.axes import Axes

from pchem_jax.overview import number, share
from pchem_jax.plots.reducing import Rows, blocks_of
from pchem_jax.plots.style import FAINT, LINE, MODEL, dress, legend
from pchem_jax.report.panels import Panel, panel

_STEPS, _OCTAVES = 128, 8  # bins an octave, and octaves on each side of the median
_MULTIPLES = (1.5, 2, 4)


def _tail(noise: Rows, status: Rows, median: float) -> tuple[Int[np.ndarray, "2 levels"], float, float]:
    """How many pixels lie above each level, of all and of the ok ones; and the rms and the largest of all."""
    size = 2 * _STEPS * _OCTAVES + 1
    counts, squares, largest = np.zeros((2, size), int), 0.0, 0.0
    for rows in blocks_of(noise.shape).bands():
        band = noise[rows]
        known = np.isfinite(band) & (band > 0)
        values = band[known]
        index = (_STEPS * (np.log2(values / median) + _OCTAVES)).clip(0, size - 1).astype(int)
        counts += [np.bincount(part, minlength=size) for part in (index, index[status[rows][known] == 0])]
        squares += np.square(values, dtype=float).sum()
        largest = max(largest, float(values.max(initial=0)))
    return counts[:, ::-1].cumsum(1)[:, ::-1], float(np.sqrt(squares / max(counts[0].sum(), 1))), largest


def _draw_tail(ax: Axes, levels: Float[np.ndarray, " levels"], above: Int[np.ndarray, "2 levels"]) -> None:
    total = above[0, 0]
    shown = slice(max(np.argmax(above[0] < 0.999 * total) - 8, 0), np.count_nonzero(above[0]) + 1)
    for counts, colour, label in zip(above, (MODEL, LINE), ("with an estimate", "ok"), strict=True):
        if counts.any():
            ax.step(levels[shown], 100 * counts[shown] / total, color=colour, linewidth=1.3, label=label)
    ax.set(yscale="log", ylim=(min(50 / total, 8), 130))
    if levels[shown][-1] > 30 * levels[shown][0]:
        ax.set_xscale("log")
    ax.grid(color=FAINT, alpha=0.15)
    dress(ax, "read noise (e-)", "pixels above (%)")
    legend(ax)


def read_noise(
    noise: Rows, status: Rows, summary: dict[str, Any]
) -> tuple[Panel, list[tuple[str, str]]] | None:
    """The plot of the tail, and a table."""
    found = summary["statistics"]["maps"]["read_noise"]
    if not (median := found["median"]):
        return None
    above, rms, largest = _tail(noise, status, median)
    levels = median * 2 ** (np.arange(above.shape[1]) / _STEPS - _OCTAVES)
    whose = f"{summary['statistics']['over']} pixels"
    table = [
        (f"Median of {whose}", f"{number(median)} e-"),
        (f"Rms of {whose}", f"{number(found['rms'])} e-"),
        ("Rms with flagged pixels", f"{number(rms)} e-"),
    ]
    for multiple in _MULTIPLES:
        index = round(_STEPS * (_OCTAVES + np.log2(multiple)))
        count = int(above[0, index])
        name = f"Above {number(levels[index], 3)} e- ({multiple} x the median)"
        table.append((name, f"{count:,} ({share(count, int(above[0, 0]))})"))
    table.append(("Largest", f"{number(largest)} e-"))
    caption = (
        "The share of the pixels whose peaks are wider than each value. Telegraph jumps are not included."
    )
    if len(summary["inputs"]) == 1:
        caption += " One stack cannot show noise much above 0.4 e-."
    if found["stderr"] and (error := found["stderr"] / median) > 0.1:
        caption += f" Each pixel's estimate is uncertain by {error:.0%}, which widens the tail."
    return panel("Tail of the read noise", caption, _draw_tail, levels, above), table
