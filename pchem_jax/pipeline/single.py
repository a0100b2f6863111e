"""Fitting one pixel, or one histogram."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from pchem_jax.errors import InputError
from pchem_jax.limits import MAX_VALUE, MIN_FRAMES
from pchem_jax.parameters import Parameters
from pchem_jax.pipeline import quantities
from pchem_jax.pipeline.binning import histograms
from pchem_jax.pipeline.devices import find_devices, make_engines
from pchem_jax.pipeline.fitting import fit_group
from pchem_jax.pipeline.priors import Pool
from pchem_jax.pipeline.request import checked_roles, checked_start
from pchem_jax.pipeline.samples import CountedValues
from pchem_jax.pipeline.screening import refuse_counted
from pchem_jax.pipeline.stopwatch import Stopwatch
from pchem_jax.pipeline.windows import choose_windows
from pchem_jax.status import Status


@dataclass(frozen=True)
class PixelValues:
    """One pixel's quantities, or their standard errors, under the names and units of `SensorMaps`."""

    gain: float
    bias: float
    sigma: float
    read_noise: float
    exposure: float
    dark_exposure: float | None
    photon_exposure: float | None
    level_exposures: tuple[float, ...]


@dataclass(frozen=True)
class PixelFit(PixelValues):
    """The result of `fit`."""

    stderr: PixelValues
    status: Status
    iterations: int
    outliers: int
    log_likelihood: float

    @property
    def ok(self) -> bool:
        return not self.status

    @property
    def parameters(self) -> Parameters:
        """The estimate, as `density` and `e_step` take it."""
        return Parameters(self.exposure, self.gain, self.bias, self.sigma)


def _numbers(given: Any, name: str) -> np.ndarray:
    try:
        array = np.ma.asarray(given)
    except ValueError:
        array = np.ma.asarray([None])
    if array.dtype.kind not in "iuf":
        raise InputError(f"{name} must be real numbers.")
    if array.squeeze().ndim > 1:
        raise InputError(
            f"{name} has shape {array.shape}, and fit takes one pixel's values. Use characterize for a "
            "stack, or ravel() to pool its pixels."
        )
    found: np.ndarray = (
        np.ma.filled(array.astype(float), np.nan) if np.ma.is_masked(array) else array.data
    ).ravel()
    return found


def _counted(given: Any, counts: Any, name: str, least: int) -> tuple[CountedValues, int]:
    """The usable values with their counts, and the number of samples that are not usable."""
    values = _numbers(given, name)
    weights = np.ones(len(values)) if counts is None else _numbers(counts, "counts").astype(float)
    if len(weights) != len(values):
        raise InputError(
            f"There are {len(values)} values and {len(weights)} counts. Give each bin's centre, not its "
            "edges."
        )
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise InputError("counts must be finite, and zero or more.")
    usable = (np.abs(values.astype(float)) <= MAX_VALUE) & (weights > 0)
    if weights[usable].sum() < least:
        mend = "Take more." if counts is None else "counts must be numbers of samples, not a density."
        raise InputError(
            f"Too few samples in {name}: {weights[usable].sum():g} of the {least} needed. {mend}"
        )
    distinct, index = np.unique(values[usable], return_inverse=True)
    return CountedValues(distinct, np.bincount(index, weights[usable])), round(weights[~usable].sum())


def fit(
    values: Any,
    counts: Any = None,
    *,
    dark: Any = None,
    levels: Sequence[Any] = (),
    start: Literal["auto", "paper"] | Parameters = "auto",
) -> PixelFit:
    """Fit one pixel's samples, in DN, or a histogram given as bin centres and ``counts``.

    ``dark`` and ``levels`` are further samples of the same pixel; these and ``start`` act as in
    `characterize`. A pixel that cannot be fitted gets a ``status``; photon-number data is refused.

    >>> from pchem_jax import simulate
    >>> pixel = fit(simulate("jot", shape=(1, 1), frames=5000).stack)
    >>> pixel.ok, round(pixel.gain, 3)
    (True, 0.043)
    """
    roles = checked_roles(levels, dark, None)
    others = zip([*levels, *([dark] if roles.dark else [])], roles.names[1:], strict=True)
    counted = [
        _counted(values, counts, "values", MIN_FRAMES),
        *(_counted(each, None, name, 2) for each, name in others),
    ]
    stacks, begin = [samples for samples, _ in counted], checked_start(start, (1, 1))
    (engine,) = make_engines(find_devices("cpu")[:1], 1, 2**30)
    (group,) = histograms(stacks, choose_windows(stacks, [False] * len(stacks)), engine, 2**24)
    outcome = fit_group(engine, group, Pool(), begin, Stopwatch())
    if not outcome.peaks[0]:
        refuse_counted(stacks[0].probe(), "This pixel")
    found = {
        name: column[0].item() for name, column in quantities.report(group, outcome, roles, Pool()).items()
    }

    def fields(suffix: str) -> dict[str, Any]:
        named = {name: found.get(name + suffix) for name in PixelValues.__annotations__}
        return named | {
            "level_exposures": tuple(
                found[f"{role}_exposure{suffix}"] for role in roles.names[1 : 1 + roles.levels]
            )
        }

    return PixelFit(
        **fields(""),
        stderr=PixelValues(**fields("_stderr")),
        status=Status(found["status"]),
        iterations=int(found["iterations"]),
        outliers=int(found["outliers"]) + sum(dropped for _, dropped in counted),
        log_likelihood=found["log_likelihood"],
    )
