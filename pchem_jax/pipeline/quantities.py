"""From a group's fits, in the units of its bins, to the quantities that are reported."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Shaped

from pchem_jax.pipeline import judging
from pchem_jax.pipeline.binning import Group
from pchem_jax.pipeline.fitting import Outcome
from pchem_jax.pipeline.priors import Pool
from pchem_jax.status import Status
from pchem_jax.units import quantity_units

_PEAKLESS = (0.45, 0.7)  # e- of read noise, between which the fit passes into photon transfer


@dataclass(frozen=True)
class Roles:
    """The stacks are the main one, then the levels, then the dark one."""

    levels: int
    dark: bool
    integration_time: float | None = None

    @property
    def units(self) -> dict[str, str]:
        return quantity_units(levels=self.levels, dark=self.dark, timed=self.integration_time is not None)

    @property
    def names(self) -> list[str]:
        return ["stack", *(f"level_{index + 1}" for index in range(self.levels)), *["dark"] * self.dark]


def _small_sample_factor(fit: Any) -> np.ndarray:
    """Without peaks the gain rests on variances, which maximum likelihood finds too small by one sample."""
    peakless = np.interp(fit.parameters.sigma * fit.parameters.gain, _PEAKLESS, (0.0, 1.0))
    brightest = np.take_along_axis(
        fit.shape.kept, np.nan_to_num(fit.parameters.exposure).argmax(1)[:, None], 1
    )
    factor: np.ndarray = 1 - peakless / np.maximum(brightest[:, 0], 2)
    return factor


def report(
    group: Group, outcome: Outcome, roles: Roles, pool: Pool
) -> dict[str, Shaped[np.ndarray, " pixels"]]:
    """Every map's values for the pixels of a group."""
    fit: Any = outcome.fit
    exposure, gain, bias, sigma = group.in_dn(fit.parameters)
    # An exposure that was held at zero may be anything up to the noise variance.
    unknown = np.where(outcome.held, (sigma * gain)[:, None] ** 2 / 2, 0)
    errors = fit.errors._replace(exposure=np.maximum(fit.errors.exposure, unknown))
    if len(group.windows) > 1:
        factor = _small_sample_factor(fit)
        exposure, gain, sigma = exposure * factor[:, None], gain * factor, sigma / np.sqrt(factor)
    found = {
        "gain": (gain, errors.gain / group.unit),
        "bias": (bias, errors.bias * group.unit),
        "sigma": (sigma, errors.sigma * group.unit),
        "read_noise": (sigma * gain, errors.read_noise),
    }
    for index, role in enumerate(roles.names):
        found[f"{role}_exposure" if index else "exposure"] = exposure[:, index], errors.exposure[:, index]
    if roles.dark:
        found["photon_exposure"] = exposure[:, 0] - exposure[:, -1], errors.photon_exposure
    if roles.dark and roles.integration_time:
        found["dark_current"] = (
            exposure[:, -1] / roles.integration_time,
            errors.exposure[:, -1] / roles.integration_time,
        )

    # Without peaks the fit has only found a ripple of noise, unless it lies at the sensor's own gain.
    baseless = (outcome.status & Status.NO_PEAKS != 0) & ~pool.expects(gain)
    columns = {}
    for name, (value, error) in found.items():
        columns[name], columns[f"{name}_stderr"] = np.where(baseless, np.nan, (value, error))
    return columns | {
        "status": outcome.status,
        "iterations": outcome.iterations,
        "outliers": np.where(np.isnan(gain), 0, np.nan_to_num(np.rint(judging.outliers(group, fit).sum(1)))),
        "log_likelihood": np.where(
            baseless, np.nan, fit.log_likelihood - fit.shape.kept.sum(1) * np.log(group.unit)
        ),
    }
