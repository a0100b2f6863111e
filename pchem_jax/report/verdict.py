"""The report's opening: whether the maps can be trusted, and the figures that matter most."""

from typing import Any, NamedTuple

from pchem_jax.overview import number, share

_GOOD, _POOR = 0.95, 0.5  # shares of ok pixels
_HEADLINED = ("gain", "bias", "read_noise", "exposure")


class Verdict(NamedTuple):
    grade: str  # good, fair or poor
    heading: str
    sentence: str
    figures: list[tuple[str, str, str]]  # name, value, unit


def spoken(name: str) -> str:
    return name.replace("_", " ")


def verdict(summary: dict[str, Any]) -> Verdict:
    statistics, pixels = summary["statistics"], summary["shape"][0] * summary["shape"][1]
    ok, warnings = statistics["ok"], len(summary["warnings"])
    if ok < _POOR * pixels:
        grade, heading = "poor", "Most pixels cannot be trusted." if ok else "No pixel can be trusted."
    elif warnings:
        grade, heading = "fair", f"The maps are usable, with {warnings} warning{'s' * (warnings > 1)}."
    elif ok < _GOOD * pixels:
        grade, heading = "fair", "The maps are usable, but many pixels are flagged."
    else:
        grade, heading = "good", "The maps can be trusted."

    sentence = f"{ok:,} of {pixels:,} pixel{'s' * (pixels > 1)} passed every check."
    medians = {name: statistics["maps"][name]["median"] for name in _HEADLINED}
    figures = [("trusted pixels", share(ok, pixels), "")]
    if medians["gain"] is None:
        return Verdict(grade, heading, f"{sentence} None has an estimate.", figures)
    whose = "the trusted pixels" if statistics["over"] == "ok" else "flagged pixels, and only a guide"
    figures += [(spoken(name), number(value), summary["units"][name]) for name, value in medians.items()]
    return Verdict(grade, heading, f"{sentence} The figures are medians of {whose}.", figures)
