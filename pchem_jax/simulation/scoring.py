"""How close maps come to a simulated sensor's truth."""

from typing import Any

import numpy as np

from pchem_jax.overview import number

_QUANTITIES = ("gain", "bias", "read_noise", "exposure")


def score(maps: Any, truth: Any) -> dict[str, Any]:
    """Errors over the ``ok`` pixels: root mean square, and the share of 95% intervals that hold the truth."""
    ok = maps.ok
    found: dict[str, Any] = {"ok": float(ok.mean()), "wrong_zero": None, "maps": {}}
    if not ok.any():
        return found
    for name in _QUANTITIES:
        error = getattr(maps, name)[ok] - getattr(truth, name)[ok]
        covered = np.abs(error) < 1.96 * getattr(maps.stderr, name)[ok]
        found["maps"][name] = {
            "rms_error": float(np.sqrt(np.mean(error**2))),
            "coverage": float(covered.mean()),
        }
    found["wrong_zero"] = float((np.abs(maps.bias[ok] - truth.bias[ok]) * truth.gain[ok] > 0.5).mean())
    return found


def score_lines(found: dict[str, Any], units: dict[str, str]) -> list[str]:
    if not found["maps"]:
        return ["No pixel is ok, so there is nothing to compare with the truth."]
    lines = [f"Against the truth, over the {found['ok']:.1%} of pixels that are ok:"]
    for name, errors in found["maps"].items():
        size = f"{number(errors['rms_error'], 2)} {units[name]}"
        lines.append(f"  {name:<11} rms error {size:<16} {errors['coverage']:.1%} within their 95% interval")
    return [*lines, f"  wrong zero peak in {found['wrong_zero']:.3%}"]
