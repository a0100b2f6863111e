"""One plot as a picture for the page. Each is its own image, so that they rearrange on a narrow screen."""

import base64
import io
from collections.abc import Callable
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pchem_jax.plots.style import LEGEND_COLUMNS

SMALL, WIDE = (3.9, 2.9), (5.9, 3.4)
"""Sizes in inches, in the proportions of the page's columns, so that all text comes out equally large."""

_DPI = 150
_MOST_BYTES = 2**18
_DIGIT, _LABEL = 0.088, 0.32  # inches for a character of a tick's label, and for the tick and the axis label
_BELOW, _ABOVE, _RIGHT, _COLOUR_BAR = 0.48, 0.26, 0.2, 1.1  # inches
_LINE = 0.18  # inches for each further line of a legend


class Panel(NamedTuple):
    title: str
    caption: str
    source: str  # a data URL


def _lay_out(ax: Axes, width: float, height: float) -> None:
    """Margins from the length of the ticks' labels. Measuring them would take as long as drawing."""
    labels = ax.yaxis.get_major_formatter().format_ticks(list(ax.yaxis.get_majorticklocs()))
    left = _LABEL + _DIGIT * max([4, *map(len, labels)])
    entries = len(legend.get_texts()) if (legend := ax.get_legend()) else 1
    above = _ABOVE + _LINE * min((entries - 1) // LEGEND_COLUMNS, 5)
    inner = width - left - (_COLOUR_BAR if ax.child_axes else _RIGHT), height - _BELOW - above
    ax.set_position((left / width, _BELOW / height, inner[0] / width, inner[1] / height))
    if ax.get_aspect() == "auto":
        ax.xaxis.set_label_coords(0.5, (0.2 - _BELOW) / inner[1])
        ax.yaxis.set_label_coords((0.18 - left) / inner[0], 0.5)
    for each in (ax, *ax.child_axes):
        each.set_title("", y=1)  # type: ignore[attr-defined]


def panel(
    title: str,
    caption: str,
    draw: Callable[..., None],
    *arguments: Any,
    size: tuple[float, float] = SMALL,
) -> Panel:
    """Call ``draw(ax, *arguments)``. A picture that is too large as a PNG becomes a JPEG."""
    figure = Figure(figsize=size)
    figure.set_layout_engine("none")
    ax = figure.add_axes((0, 0, 1, 1))
    draw(ax, *arguments)
    _lay_out(ax, *size)
    for kind, options in (("png", {"compress_level": 2}), ("jpeg", {"quality": 80})):
        buffer = io.BytesIO()
        figure.savefig(buffer, format=kind, dpi=_DPI, pil_kwargs=options)
        if buffer.tell() <= _MOST_BYTES:
            break
    return Panel(title, caption, f"data:image/{kind};base64,{base64.b64encode(buffer.getvalue()).decode()}")
