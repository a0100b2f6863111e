"""The maps as localization software takes them: float32, in DN, and without gaps.

Such software models a pixel as ``offset + gain * Poisson + Normal(0, variance)``. That is the fitted model,
so the offset is the bias and the variance is sigma squared. Dark signal is in neither: it is Poisson, and
joins the background. The software's own calibration takes the mean and variance of dark frames instead, which
``dark_signal`` reproduces.
"""

from collections.abc import Mapping
from typing import Literal

import numpy as np
from jaxtyping import Float32

from pchem_jax.errors import InputError
from pchem_jax.status import Status

Plane = Literal["offset", "gain", "variance"]
PLANES: tuple[Plane, ...] = ("offset", "gain", "variance")

_TOLERATED = Status.NOISY | Status.MISFIT | Status.OUTLIERS | Status.ZERO_PEAK_AMBIGUOUS
"""Flags that leave a pixel's own estimate better than the sensor's median."""

_HIGH_VARIANCE = 0.99  # quantile


class Calibration:
    """Makes one plane at a time, so that a large sensor's are never all in memory."""

    def __init__(self, arrays: Mapping[str, np.ndarray], *, dark_signal: bool) -> None:
        if dark_signal and "dark_exposure" not in arrays:
            raise InputError(
                "These results hold no dark signal. Map the sensor with --dark, or leave out --dark-signal."
            )
        self._arrays, self._dark_signal, status = arrays, dark_signal, arrays["status"]
        self.shape = status.shape
        self._usable = status & ~np.uint16(_TOLERATED) == 0
        for name in PLANES:
            plane = self._converted(name)
            self._usable &= np.isfinite(plane) & (name == "offset" or plane > 0)
        if not self._usable.any():
            raise InputError(
                "No pixel has a usable gain, bias and sigma, so there is nothing to fill the failed ones "
                "from. Map the sensor again as its report advises, or export as fits or hdf5."
            )
        self.filled = status.size - int(np.count_nonzero(self._usable))
        self._kept = int(np.count_nonzero(status[self._usable]))

    def _converted(self, name: Plane) -> Float32[np.ndarray, "rows columns"]:
        maps = self._arrays
        with np.errstate(all="ignore"):
            if name == "gain":
                return np.asarray(1 / maps["gain"], np.float32)
            found, power = (maps["bias"], 1) if name == "offset" else (maps["sigma"] ** 2, 2)
            if self._dark_signal:
                found = found + maps["dark_exposure"] / maps["gain"] ** power
            return np.array(found, np.float32)

    def plane(self, name: Plane) -> Float32[np.ndarray, "rows columns"]:
        """A failed pixel gets the median offset and gain, and a high variance for little weight."""
        plane, failed = self._converted(name), ~self._usable
        if self.filled:
            point = _HIGH_VARIANCE if name == "variance" else 0.5
            fill = np.quantile(plane[self._usable], point, overwrite_input=True)
            own = np.nan_to_num(plane[failed], posinf=0)
            plane[failed] = np.maximum(own, fill) if name == "variance" else fill
        return plane

    def describe(self) -> str:
        lines = [
            "Offset is in DN, gain in DN/e- and variance in DN^2.",
            f"Filled {self.filled:,} of {self._usable.size:,} pixels"
            + (
                ", which had failed, with the median offset and gain and a high variance."
                if self.filled
                else "."
            ),
        ]
        if self._kept:
            lines.append(f"Flagged pixels that keep their own estimates: {self._kept:,}.")
        if self._dark_signal:
            lines.append(
                "Offset and variance are those of a dark frame, at the dark stack's integration time."
            )
        elif "dark_exposure" in self._arrays:
            lines.append("Offset and variance leave out the dark signal; --dark-signal adds it.")
        return "\n".join(lines)
