"""Statistics of finished maps."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float, Shaped

from pchem_jax.files.sheets import Sheets
from pchem_jax.pipeline.priors import FEWEST_PIXELS, robust_spread
from pchem_jax.status import Status

SAMPLED_ABOVE = 2**20
"""Quantiles of a sensor with more pixels come from an even sample of about this many."""

_BAND = 2**22


class MapSample:
    """An even sample of the pixels, whose stride visits every column."""

    def __init__(self, sheets: Sheets) -> None:
        self.sheets, self.pixels = sheets, math.prod(sheets.shape)
        self.stride = -(-self.pixels // SAMPLED_ABOVE)
        while math.gcd(self.stride, sheets.shape[1]) > 1:
            self.stride += 1

    def bands(self, name: str) -> Any:
        band = _BAND // self.stride * self.stride
        return (
            self.sheets.read(name, start, min(start + band, self.pixels))
            for start in range(0, self.pixels, band)
        )

    def __getitem__(self, name: str) -> Shaped[np.ndarray, " sample"]:
        return np.concatenate([band[:: self.stride].copy() for band in self.bands(name)])


def _quantiles(values: Float[np.ndarray, " n"], shares: tuple[float, ...]) -> list[float | None]:
    values = np.sort(values[np.isfinite(values)])
    if not len(values):
        return [None] * len(shares)
    places = np.array(shares) * (len(values) - 1)
    below, above = values[np.floor(places).astype(int)].astype(float), values[np.ceil(places).astype(int)]
    found: list[float | None] = (below + (above - below) * (places % 1)).tolist()
    return found


def gain_spread(gain: Float[np.ndarray, " n"], error: Float[np.ndarray, " n"]) -> dict[str, float] | None:
    """The sensor's gain, and its relative spread: as observed, due to the estimates' noise, and true.

    The averages are of 1 / gain, whose estimate is unbiased even when it is poor. Each pixel is weighted by
    the inverse of its variance, with its error taken as a share of the sensor's value, not of its own.
    """
    known = np.isfinite(gain + error) & (gain > 0) & (error > 0)
    if known.sum() < FEWEST_PIXELS:
        return None
    spacing, noise = 1 / gain[known].astype(float), (error[known] / gain[known]).astype(float) ** 2
    centre = float(np.median(spacing))
    relative = spacing / centre - 1
    true = max(robust_spread(relative) ** 2 - float(np.median(noise)), 0.0)
    noise_cap = float(np.quantile(noise, 0.99))
    if np.median(noise) > 0.05**2:  # a poor estimate's error depends on the estimate, so it cannot weigh it
        noise = np.full(len(noise), np.median(noise))
    usual = np.abs(relative) < 6 * np.sqrt(true + noise) + 0.25
    relative, noise = relative[usual], noise[usual]
    for _ in range(4):
        weights = 1 / (true + np.maximum(noise, np.median(noise) if not true else 0))
        mean = float(np.average(relative, weights=weights))
        true = max(
            float(np.average((relative - mean) ** 2 - noise * (1 + mean) ** 2, weights=weights**2)), 0.0
        )
    typical = float(np.minimum(noise, noise_cap).mean())
    return {
        "sensor_gain": 1 / (centre * (1 + mean)),
        "sensor_gain_stderr": float(weights.sum() ** -0.5 / centre),
        "observed": float(relative.std() / (1 + mean)),
        "noise": math.sqrt(typical),
        "true": math.sqrt(true) / (1 + mean),
    }


def statistics(sample: MapSample, quantities: dict[str, str]) -> dict[str, Any]:
    """Flag counts over all pixels, and quantiles over those that are ok, or over all if none is."""
    codes = np.sum([np.bincount(band, minlength=2 * max(Status)) for band in sample.bands("status")], 0)
    present = np.arange(len(codes))
    status = sample["status"]
    ok = status == 0
    chosen = ok if ok.any() else slice(None)
    maps = {}
    for name in quantities:
        p05, median, p95 = _quantiles(sample[name][chosen], (0.05, 0.5, 0.95))
        maps[name] = {
            "median": median,
            "p05": p05,
            "p95": p95,
            "stderr": _quantiles(sample[f"{name}_stderr"][chosen], (0.5,))[0],
        }
    noise = sample["read_noise"][chosen].astype(float)
    noise = noise[np.isfinite(noise)]
    maps["read_noise"]["rms"] = float(np.sqrt(np.mean(noise**2))) if len(noise) else None

    # An ambiguous zero peak leaves the gain good. In a joint fit, dropping the pixels whose gain is too
    # uncertain would keep those whose variance happened to come out high.
    allowed = Status.ZERO_PEAK_AMBIGUOUS | (Status.PEAKS_UNRESOLVED if len(quantities) > 5 else 0)
    trusted = status & ~np.uint16(allowed) == 0
    return {
        "ok": int(codes[0]),
        "over": "ok" if ok.any() else "all",
        "flags": {str(flag.name): int(codes[present & flag != 0].sum()) for flag in Status},
        "outliers": sum(int(band.sum(dtype=np.int64)) for band in sample.bands("outliers")),
        "maps": maps,
        "gain_spread": gain_spread(sample["gain"][trusted], sample["gain_stderr"][trusted]),
    }
