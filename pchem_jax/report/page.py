"""The report: one HTML file that needs no network and runs no script."""

from pathlib import Path
from typing import Any

import jinja2

from pchem_jax.files.writing import whole_or_absent
from pchem_jax.maps import SensorMaps
from pchem_jax.overview import overview
from pchem_jax.plots.reducing import reduce_map
from pchem_jax.report import checks, flags, quantities
from pchem_jax.report.examples import example_panels
from pchem_jax.report.noise import read_noise
from pchem_jax.report.provenance import provenance
from pchem_jax.report.reading import rows_of
from pchem_jax.report.verdict import verdict

_MARK = '<meta name="generator" content="pchem-jax">'


def is_report(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return _MARK.encode() in file.read(512)


def _contents(maps: SensorMaps) -> dict[str, Any]:
    summary, status = maps.summary, rows_of(maps.status)
    statistics = summary["statistics"]
    reduced = {
        name: reduce_map(rows_of(maps[name]), status if statistics["ok"] else None)
        for name in statistics["maps"]
    }
    if not statistics["ok"]:  # every pixel stood in for the ok ones
        reduced = {name: each._replace(ok=each.flagged, flagged=each.ok) for name, each in reduced.items()}
    return {
        "summary": summary,
        "verdict": verdict(summary),
        "overview": overview(summary),
        "blocks": reduced["gain"].blocks,
        "map_panels": quantities.map_panels(reduced, summary),
        "flag_panel": flags.flag_panel(status, summary),
        "flag_colours": {flag.reasons[0]: colour for flag, colour in flags.COLOURS.items()},
        "noise": read_noise(rows_of(maps.read_noise), status, summary),
        "profile_panels": quantities.profile_panels(reduced, summary),
        "histogram_panels": checks.histogram_panels(summary),
        "stability_panels": checks.stability_panels(summary),
        "example_panels": example_panels(maps),
        "provenance": provenance(summary),
    }


def write_report(maps: SensorMaps, path: Path) -> Path:
    """Write the page from the maps and their summary; no frames are read."""
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("pchem_jax.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = templates.get_template("page.html.jinja").render(_contents(maps), mark=_MARK)
    with whole_or_absent(path) as partial:
        partial.write_bytes(page.encode("utf-8", "backslashreplace"))  # a file's name may not be Unicode
    return path
