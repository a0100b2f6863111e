"""What a summary's findings mean, and what to do about them, in sentences."""

from collections.abc import Iterator
from typing import Any

from pchem_jax.files.belonging import acquisition_warnings
from pchem_jax.overview import number, share

_DRIFTS = {
    "light": ("The light", "e-", "steady the source"),
    "bias": ("The bias", "DN", "let the camera settle"),
    "level": ("The mean level (light or bias)", "DN", "steady the source and let the camera settle"),
}


def _listed(frames: list[int], count: int) -> str:
    return ", ".join(map(str, frames[:5])) + (", ..." if count > 5 else "")


def _of_inputs(summary: dict[str, Any]) -> Iterator[str]:
    yield from acquisition_warnings(summary["inputs"])
    for source in summary["inputs"]:
        yield from source["notes"]
        for kind in ("blank", "repeated"):
            if count := source[kind]["count"]:
                frames = _listed(source[kind]["first"], count)
                yield (
                    f"{source['name']} has {count:,} {kind} frame{'s' * (count > 1)} ({frames}), left out of "
                    "the fit."
                )


def _of_regime(summary: dict[str, Any]) -> Iterator[str]:
    found, pixels = summary["statistics"], summary["shape"][0] * summary["shape"][1]
    joint, maps = len(summary["inputs"]) > 1, found["maps"]
    blind = found["flags"]["NO_PEAKS"] + found["flags"]["PEAKS_UNRESOLVED"]
    if not joint and blind > 0.25 * pixels:
        yield (
            f"{share(blind, pixels)} of the pixels show no clear electron peaks, so this stack alone cannot "
            "give their gain: a dark stack is needed (--dark), with light on the main one."
        )
    if joint and blind > 0.25 * pixels:
        yield (
            f"The stacks differ too little to fix the gain of {share(blind, pixels)} of the pixels: use more "
            "light or frames."
        )
    if "dark_exposure" not in maps and found["zero_unseen"] > 0.05 * found["with_peaks"]:
        yield (
            f"The zero peak is not itself seen in {share(found['zero_unseen'], pixels)} of the pixels, so "
            "their bias rests on the Poisson shape. Uneven peak spacing or unsteady light would move bias "
            "and exposure by whole electrons: add a dark stack (--dark) to be sure."
        )
    if joint and found["with_peaks"] < 0.5 * found["ok"]:
        yield (
            "Most pixels show no peaks, so their gain rests on the variances, as in photon transfer. Where "
            "the darkest stack's skew cannot show its exposure, that is taken as zero, and bias and read "
            "noise include the dark signal."
        )
    photons = maps.get("photon_exposure")
    if photons and photons["median"] is not None and photons["median"] < -(photons["stderr"] or 0):
        yield "The dark stack is brighter than the main one: check that the two were not swapped."


def _of_checks(summary: dict[str, Any]) -> Iterator[str]:
    checks = summary["checks"]
    if (spacing := checks["spacing"]) and spacing["uneven"]:
        gaps = dict(zip(spacing["electrons"], spacing["spacing"], strict=True))
        ends = [
            f"{number(gaps[k], 3)} DN from {k} to {k + 1} e-"
            for k in sorted((spacing["widest"], spacing["narrowest"]))
        ]
        yield (
            f"The peak spacing is uneven: {ends[0]}, and {ends[1]}. The camera is nonlinear, so the gain is "
            "an average that holds near this exposure: calibrate at the light level that you will use."
        )
    for source, drift in zip(summary["inputs"], checks["drift"], strict=True):
        for key, (subject, unit, mend) in _DRIFTS.items():
            series = (drift or {}).get(key)
            if series and series["drifts"]:
                yield (
                    f"{subject} drifts by about {number(series['range'], 2)} {unit} over {source['name']}: "
                    f"{mend}, or select a steady part with --frames."
                )
            if series and series["flickers"]:
                yield (
                    f"{subject} flickers by {number(series['flicker'], 2)} {unit} rms from frame to frame in "
                    f"{source['name']}: {mend}."
                )
    peakless = summary["statistics"]["flags"]["NO_PEAKS"] > 0.9 * summary["shape"][0] * summary["shape"][1]
    if (histogram := checks["histogram"]) and not histogram["agrees"] and not peakless:
        yield (
            "The sensor's histogram differs from the one that the maps predict in "
            f"{histogram['mismatch']:.1%} of its samples: the model describes this sensor only roughly, so "
            "the standard errors are too small."
        )


def warnings_for(summary: dict[str, Any]) -> list[str]:
    return [*_of_inputs(summary), *_of_regime(summary), *_of_checks(summary)]
