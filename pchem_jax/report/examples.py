"""Panels of the typical and the worst pixels, from the histograms in the summary."""

from typing import Any

import numpy as np

from pchem_jax.maps import SensorMaps
from pchem_jax.overview import number
from pchem_jax.parameters import Parameters
from pchem_jax.plots.binned import Binned
from pchem_jax.plots.views import draw_histogram
from pchem_jax.report.panels import SMALL, Panel, panel
from pchem_jax.report.verdict import spoken


def saved_histogram(example: dict[str, Any]) -> Binned:
    return Binned(example["first"], example["width"], np.array(example["counts"], float), example["outside"])


def example_panels(maps: SensorMaps) -> list[Panel]:
    panels, (top, left), units = [], maps.summary["origin"], maps.summary["units"]
    for example in maps.summary["examples"]:
        place = example["row"], example["column"]
        pixel = Parameters(*(float(maps[name][place]) for name in Parameters._fields))
        values = ", ".join(
            f"{spoken(name)} {number(float(maps[name][place]))} {units[name]}"
            for name in ("gain", "bias", "read_noise", "exposure")
        )
        caption = f"{values[0].upper()}{values[1:]}." if np.isfinite(pixel.gain) else "No estimate."
        title = f"{example['label'].capitalize()}: pixel {top + place[0]},{left + place[1]}"
        panels.append(panel(title, caption, draw_histogram, saved_histogram(example), pixel, size=SMALL))
    return panels
