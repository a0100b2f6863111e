"""Panels of the fitted quantities: maps, distributions and profiles."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from pchem_jax.overview import number
from pchem_jax.plots.images import draw_map, robust_limits
from pchem_jax.plots.reducing import Reduced
from pchem_jax.plots.style import DATA, LINE, MODEL, dress, legend
from pchem_jax.report.panels import BESIDE_WIDE, WIDE, Panel, panel
from pchem_jax.report.verdict import spoken

_ALL_MAPS = 4e6  # bytes
_PROFILED = ("gain", "bias", "read_noise")
_MEANINGS = {
    "gain": "Electrons for each DN.",
    "bias": "The place of the zero-electron peak.",
    "sigma": "The width of a peak, in DN.",
    "read_noise": "The width of a peak, in electrons.",
    "exposure": "Mean electrons a frame, dark signal included.",
    "dark_exposure": "Mean electrons a frame in the dark stack.",
    "photon_exposure": "The exposure less the dark exposure.",
    "dark_current": "The dark exposure over the integration time.",
}


def _draw_distribution(ax: Axes, reduced: Reduced, label: str, median: float | None) -> None:
    main = reduced.ok if len(reduced.ok) else reduced.flagged
    low, high = robust_limits(main, 0.002)
    bins = int(np.clip(2 * np.sqrt(len(main)), 9, 80))
    edges = low + (high - low) * np.linspace(-0.1, 1.1, bins + 1)
    total = len(reduced.ok) + len(reduced.flagged)
    ok, flagged = (100 * np.histogram(part, edges)[0] / total for part in (reduced.ok, reduced.flagged))
    if flagged.any():
        ax.stairs(ok + flagged, edges, fill=True, color="#f0b27a", label="flagged")
    if ok.any():
        ax.stairs(ok, edges, fill=True, color=DATA, label="ok")
    if median is not None:
        ax.axvline(median, color=MODEL, linewidth=1.2, label="median")
    dress(ax, label, "pixels (%)")
    legend(ax)


def map_panels(reduced: Mapping[str, Reduced], summary: dict[str, Any]) -> list[Panel]:
    """Each map that has an estimate, followed by its distribution."""
    panels = []
    for name, each in reduced.items():
        if not len(each.ok) + len(each.flagged):
            continue
        unit, found = summary["units"][name], summary["statistics"]["maps"][name]
        title = spoken(name).capitalize()
        meaning = _MEANINGS.get(name, "Mean electrons a frame at this light level.")
        spread = (
            f"Median {number(found['median'])} {unit}; 90% lie from {number(found['p05'])} to "
            f"{number(found['p95'])}. The median standard error is {number(found['stderr'], 2)}."
        )
        label, most = f"{spoken(name)} ({unit})", _ALL_MAPS / len(reduced)
        panels += [
            panel(title, meaning, draw_map, each, unit, summary["origin"], size=WIDE, most_bytes=most),
            panel(
                f"{title}: distribution",
                spread,
                _draw_distribution,
                each,
                label,
                found["median"],
                size=BESIDE_WIDE,
            ),
        ]
    return panels


def _draw_profile(ax: Axes, means: Float[np.ndarray, " lines"], first: int, along: str, label: str) -> None:
    look: dict[str, Any] = {"marker": "o", "markersize": 3} if len(means) <= 64 else {}
    ax.plot(
        first + np.arange(len(means)), means, color=LINE, linewidth=0.9 if len(means) < 600 else 0.4, **look
    )
    dress(ax, along, label)
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))


def profile_panels(reduced: Mapping[str, Reduced], summary: dict[str, Any]) -> list[Panel]:
    panels = []
    for name in _PROFILED:
        unit = summary["units"][name]
        label = f"{spoken(name)} ({unit})"
        profiles = {"row": reduced[name].row_means, "column": reduced[name].column_means}
        for (along, means), first in zip(profiles.items(), summary["origin"], strict=True):
            if np.isfinite(means).sum() > 2:
                caption = f"The {along}s' means scatter by {number(np.nanstd(means), 2)} {unit} rms."
                title = f"{spoken(name).capitalize()} by {along}"
                panels.append(panel(title, caption, _draw_profile, means, first, along, label))
    return panels
