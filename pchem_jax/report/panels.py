"""One plot as a picture for the page. Each is its own image, so that they rearrange on a narrow screen."""

import base64
import io
from collections.abc import Callable
from typing import Any, NamedTuple

from matplotlib.figure import Figure

_INCHES, _DPI = (4.8, 3.1), 160
PLOT, MAP, FULL = (0.16, 0.16, 0.8, 0.74), (0.14, 0.16, 0.64, 0.76), (0.14, 0.16, 0.82, 0.8)
"""Places of the axis. They are fixed because a layout engine takes longer than the drawing."""


class Panel(NamedTuple):
    title: str
    caption: str
    source: str  # a data URL


def panel(
    title: str,
    caption: str,
    draw: Callable[..., None],
    *arguments: Any,
    place: tuple[float, float, float, float] = PLOT,
    most_bytes: float = 2**20,
) -> Panel:
    """Call ``draw(ax, *arguments)``. A picture that is too large as a PNG becomes a JPEG."""
    figure = Figure(figsize=_INCHES)
    draw(figure.add_axes(place), *arguments)
    for kind, options in (("png", {"compress_level": 3}), ("jpeg", {"quality": 75})):
        buffer = io.BytesIO()
        figure.savefig(buffer, format=kind, dpi=_DPI, pil_kwargs=options)
        if buffer.tell() <= most_bytes:
            break
    return Panel(title, caption, f"data:image/{kind};base64,{base64.b64encode(buffer.getvalue()).decode()}")
