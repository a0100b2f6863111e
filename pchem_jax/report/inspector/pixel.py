"""An inspected pixel, and its description in words."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from pchem_jax.errors import InputError
from pchem_jax.overview import Overview, number
from pchem_jax.parameters import Parameters
from pchem_jax.status import Status


def within(
    place: tuple[int, int], origin: Sequence[int], shape: Sequence[int], owner: str
) -> tuple[int, int]:
    """The index, in a region, of a pixel that is given by its place on the whole sensor."""
    (top, left), (rows, columns) = origin, shape
    row, column = place[0] - top, place[1] - left
    if not (0 <= row < rows and 0 <= column < columns):
        raise InputError(
            f"Pixel {place[0]},{place[1]} is outside {owner}. Give a row from {top} to {top + rows - 1} "
            f"and a column from {left} to {left + columns - 1}."
        )
    return row, column


def _measured(value: float, error: float) -> tuple[str, str]:
    """A value with enough digits for its error to matter, and the error."""
    if not math.isfinite(value):
        return "none", "none"
    if not (value and 0 < error < math.inf):
        return number(value), "none"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
    return f"{value:.{min(max(digits, 4), 15)}g}", number(error, 2)


@dataclass(frozen=True)
class Pixel:
    place: tuple[int, int]  # on the whole sensor
    source: str  # the main stack's name
    method: str  # where the fit comes from
    samples: dict[str, Float[np.ndarray, " _"]]  # the finite ones, by the role of their stack
    values: dict[str, float]  # by the name of their map, standard errors too
    units: dict[str, str]  # of the fitted quantities
    status: Status

    def parameters(self, role: str) -> Parameters:
        exposure = self.values["exposure" if role == "stack" else f"{role}_exposure"]
        return Parameters(exposure, self.values["gain"], self.values["bias"], self.values["sigma"])

    def overview(self) -> Overview:
        headline = "Pixel {},{} of {}: {}".format(
            *self.place, self.source, ", ".join(self.status.reasons) or "ok"
        )
        rows: list[tuple[str, ...]] = [("quantity", "value", "error", "unit")]
        rows += [
            (name, *_measured(self.values[name], self.values[f"{name}_stderr"]), unit)
            for name, unit in self.units.items()
        ]
        advice = [f"{flag.reasons[0]}: {flag.advice}" for flag in self.status]
        return Overview(headline, rows, [], [*advice, self.method])
