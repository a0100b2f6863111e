"""Where the flagged pixels are."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, UInt16
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb

from pchem_jax.plots.images import draw_cells
from pchem_jax.plots.reducing import Blocks, Rows, blocks_of
from pchem_jax.report.panels import WIDE, Panel, panel
from pchem_jax.status import Status

_PALETTE = "#111111 #d62728 #8c564b #1f77b4 #bcbd22 #17becf #9467bd #ff7f0e #e0449c #2ca02c #7f7f7f"
COLOURS = dict(zip(Status, _PALETTE.split(), strict=True))

_OK = "#f3f5f7"
_CELLS = 192  # few enough that each shows on a phone
_RARE = 40  # cells, up to which a flag's are ringed
_RINGED_ABOVE = 64  # rows or columns
_PALEST = (0.01, 0.3), (0.7, 0.1)  # the least strength of a colour, by the share of cells that have it


def _draw_flags(
    ax: Axes,
    bits: UInt16[np.ndarray, "down across"],
    shares: Float[np.ndarray, "down across"],
    blocks: Blocks,
    origin: Sequence[int],
    commonest_first: list[Status],
) -> None:
    ground = np.array(to_rgb(_OK))
    cells = np.tile(ground, (*bits.shape, 1))
    for flag in commonest_first:
        rows, columns = np.nonzero(bits & int(flag))
        rare = len(rows) <= _RARE
        palest = 1 if rare else np.interp(len(rows) / bits.size, *_PALEST)
        strength = palest + (1 - palest) * np.sqrt(shares[rows, columns, None])
        cells[rows, columns] = ground + strength * (to_rgb(COLOURS[flag]) - ground)
        if rare and max(blocks.shape) > _RINGED_ABOVE:
            x = origin[1] + (columns + 0.5) * blocks.width - 0.5
            y = origin[0] + (rows + 0.5) * blocks.height - 0.5
            ax.plot(x, y, "o", color=COLOURS[flag], fillstyle="none", markersize=6, mew=0.8, clip_on=False)
    draw_cells(ax, cells.clip(0, 1), blocks, origin, interpolation="nearest")


def flag_panel(status: Rows, summary: dict[str, Any]) -> Panel:
    blocks, bits, shares = blocks_of(status.shape, _CELLS), [], []
    for rows in blocks.bands():
        band = status[rows]
        bits.append(blocks.combine(np.bitwise_or, band))
        shares.append(blocks.combine(np.add, band != 0, np.int32) / (blocks.height * blocks.width))
    counts = summary["statistics"]["flags"]
    order = sorted(Status, key=lambda flag: -counts[flag.name])
    caption = "A pixel with several flags has the colour of the rarest."
    if blocks.height * blocks.width > 1:
        caption = (
            f"A cell is {blocks.height} x {blocks.width} pixels. It has the colour of its rarest flag, "
            "even if only one pixel has it, and is darker where more are flagged."
        )
    if max(status.shape) > _RINGED_ABOVE:
        caption += " Rings mark rare flags."
    arguments = np.concatenate(bits), np.concatenate(shares), blocks, summary["origin"], order
    return panel("Flagged pixels", caption, _draw_flags, *arguments, size=WIDE)
