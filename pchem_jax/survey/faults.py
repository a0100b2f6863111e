"""Faults of whole stacks, which no pixel can see alone and no model should be bent to fit."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from pchem_jax.fitting.estimator import Estimator
from pchem_jax.fitting.verdict import Verdict
from pchem_jax.robust import FEWEST_PIXELS, median, only_flags, robust_spread, thinned
from pchem_jax.schema import Fault, Faults
from pchem_jax.status import Status
from pchem_jax.survey.any_light import has_comb, is_modulated
from pchem_jax.survey.choice import MANY, MOSTLY_PEAKS, free_terms, margin
from pchem_jax.survey.comb import widening
from pchem_jax.survey.sample import StackMoments
from pchem_jax.survey.trial import Attempt, Trial

_LEAST_OFFSET = 0.1  # e-, under which a dark stack's offset does no harm
_WORTH_TRYING = 0.06  # e- of offset, as roughly measured, that may turn out to be that
_PULLS = (0.01, 0.4)  # e-: a smaller pull is done with, and a larger one is toward another peak
_AS_GOOD = -0.1  # log-likelihood a pixel, by which the simpler explanation may lose
_CLEARLY_BETTER = 1.0  # the same, by which a moved dark stack must win under the same model
_TROUBLED = 0.25  # the share of flagged pixels, from which an offset is looked for under the camera model
_SUB_POISSON, _TOO_NARROW = 0.97, 0.96  # dispersions: worth a look at the dark stack, and a fault
_ONE_DISPERSION, _ONE_PULL = 0.1, 0.15  # the errors of one pixel's dispersion and pull at the log variance
_LEAST_NOISE_RATIO = 0.3  # in the log of the variance; a real qCMOS's own peaks differ by 0.2
_SHOWS_ZERO = 8.0  # e- a frame, up to which a lit stack fills the peaks that tell an offset from a bend
_MIRRORED = 0.6  # of Poisson's third cumulant
_SURE = 3.0  # standard errors
_WIDEST_BEND, _NONLINEAR = 0.3, 0.025  # e-, and share of the signal, that may be the response's own
_UNSTEADY = 0.02  # of a stack's variance, which lowers a gain from variances by as much
_NOT_POISSON = 0.8  # standard errors, by which a typical pixel's moments stray where its gain is far off
_DARK = 0.15  # e- a frame
_ONE_COLOUR = 0.8  # a quantile among the quarter of the pixels that one colour of light may reach
_FAINT = 2.0  # e- a frame, up to which a stack shows its zero peak
_CLEAR, _MOSTLY = 0.26, 0.6  # e- of read noise, and the share of pixels with peaks, that show rare electrons
_SOME_FITTED = 0.2  # of the pixels, whose median exposure then means something
_SLIGHT = 0.05  # a skewness, or a change of mean or log variance, that a dark signal may give
_LARGE_RISE, _LARGE_WIDENING = 0.5, 0.2  # standard deviations, and log variance, that only light gives


def _typical(values: Float[np.ndarray, " pixels"], error: float) -> float:
    """The median, moved toward zero by what chance could give. ``error`` is one value's, for a few pixels."""
    values = values[np.isfinite(values)]
    if not len(values):
        return 0.0
    spread = robust_spread(values) if len(values) >= FEWEST_PIXELS else error
    middle = median(values)
    return float(np.sign(middle) * max(abs(middle) - 4 * spread / np.sqrt(len(values)), 0))


def wrong_way(moments: Sequence[StackMoments], seen: Verdict | None, *, dark: bool) -> Fault | None:
    """Whether the signal is "falling" with light, or the dark stack was "swapped" with a lit one.

    ``moments`` are in the order of the fit. Light adds variance and skews a histogram, whichever way it acts.
    """
    if len(moments) == 1 and seen:
        rows = seen.status & (Status.STUCK | Status.NO_DATA | Status.SATURATED) == 0
        skew = _typical(seen.evidence.skew[rows], (6 / moments[0].frames) ** 0.5)
        return "falling" if skew < -_SLIGHT else None
    last = moments[-1]
    with np.errstate(divide="ignore", invalid="ignore"):
        for other in moments[:-1]:
            error = (2 / min(other.frames, last.frames, 256)) ** 0.5
            rise = _typical((other.mean - last.mean) / np.sqrt(other.variance + last.variance), error)
            wider = _typical(np.log(other.variance / last.variance), 2 * error)
            if rise * wider < 0 and abs(rise) > _LARGE_RISE and abs(wider) > _LARGE_WIDENING:
                return "falling"
            if dark and rise < -_SLIGHT and wider < -_SLIGHT:
                return "swapped"
    return None


def is_mirrored(free: Verdict) -> bool:
    """Whether the electrons, under free weights, are skewed downward as far as Poisson's are upward."""
    spread = np.sqrt(free.values["exposure"] * free.values["dispersion"])[:, 0]
    return (
        abs(median(free.evidence.skew * spread) + 1) < _MIRRORED and free.evidence.zero_certain.mean() < MANY
    )


def _is_unlit(seen: Verdict) -> bool:
    """Whether nearly every pixel holds hardly any electrons, in any stack."""
    alive = seen.status & (Status.STUCK | Status.NO_DATA) == 0
    exposure = seen.values["exposure"].max(1)[alive]
    return bool(
        alive.sum() >= FEWEST_PIXELS
        and np.isfinite(exposure).mean() > _SOME_FITTED
        and median(exposure) < _DARK
        and np.nanquantile(exposure, _ONE_COLOUR) < 3 * _DARK
    )


def _hides_electrons(seen: Verdict) -> bool:
    """Whether rare electrons cannot be told from the tail of the read noise, which is not quite Gaussian."""
    return bool(median(seen.values["read_noise"]) > _CLEAR or seen.evidence.peaks.mean() < _MOSTLY)


def _unsteady(moments: Sequence[StackMoments]) -> float:
    """The share of a stack's variance that changing light adds, if that matters to a gain from variances."""
    *lit, darkest = moments
    added = max(each.unsteady(darkest) for each in lit)
    return added if added > max(_UNSTEADY, np.sqrt(2 / lit[0].frames) / 2) else 0.0


def _not_poisson(seen: Verdict) -> bool:
    """Whether the lit stacks' skew, or the growth of their variance, is far from Poisson's."""
    rows = only_flags(seen.status, Status.MISFIT | Status.NOT_CONVERGED | Status.OUTLIERS)
    residuals = np.concatenate([seen.evidence.third[rows, :-1], seen.evidence.second[rows, :-1]], 1)

    return any(abs(_typical(each, 1.0)) > _NOT_POISSON for each in residuals.T)


def _too_narrow(seen: Verdict) -> bool:
    """Whether the electrons vary less than Poisson's, with no faint stack to show where zero is.

    Loss and unsteady light can only add variance, so the zero peak has probably been put too low.
    """
    rows = seen.evidence.peaks
    faintest, dispersion = (
        seen.values["exposure"][rows].min(1),
        seen.values["dispersion"][rows, -1],
    )
    return median(faintest) > _FAINT and 1 + _typical(dispersion - 1, _ONE_DISPERSION) < _TOO_NARROW


def _dark_noise(trial: Trial, seen: Verdict) -> float | None:
    """The dark stack's read noise over the others', if they differ by more than widening peaks explain."""
    rows = seen.evidence.peaks
    pulls = seen.evidence.pulls[rows, -1, 1]
    if rows.mean() < MANY or abs(_typical(pulls, _ONE_PULL)) < _LEAST_NOISE_RATIO:
        return None
    slope, error = widening(trial, 0, np.where(rows, seen.values["gain"], np.nan))
    kept, exposures = (np.median(each[rows], 0) for each in (seen.evidence.kept, seen.values["exposure"]))
    lever = np.average(exposures[:-1], weights=kept[:-1]) / median(seen.values["read_noise"][rows]) ** 2
    if (
        abs(slope) > _SURE * error
        and abs(median(pulls) + slope * lever) < _LEAST_NOISE_RATIO + _SURE * error * lever
    ):
        return None
    share = kept[-1] / kept.sum()
    own, others = 1 + median(pulls) * (1 - share), 1 - median(pulls) * share
    return float(np.sqrt(max(own, 0.01) / max(others, 0.01)))


def of_stacks(trial: Trial, attempt: Attempt, *, dark: bool) -> Faults:
    """Those that show under any model."""
    (estimator, seen), sizes = attempt, Faults()
    if estimator.dark_offset:
        sizes["dark_offset"] = estimator.dark_offset
    if dark and not estimator.priors.lends_gain and (ratio := _dark_noise(trial, seen)):
        sizes["dark_noise"] = ratio
    if _is_unlit(seen):
        sizes["unlit"] = _hides_electrons(seen)
    if estimator.model == "camera" and _too_narrow(seen):
        sizes["narrow"] = False
    return sizes


def under_poisson(trial: Trial, attempt: Attempt, moments: Sequence[StackMoments], *, dark: bool) -> Faults:
    """With those of the light as well, where a gain without peaks assumes that it is Poisson."""
    (estimator, seen), found = attempt, of_stacks(trial, attempt, dark=dark)
    if estimator.model != "paper" or "dark_offset" in found or found.get("unlit"):
        return found
    shown = seen.evidence.peaks.mean() > MOSTLY_PEAKS
    if shown and has_comb(trial, attempt):
        return found
    found.pop("dark_noise", None)  # of which only peaks tell
    if trial.stacks > 1 and (added := _unsteady(moments)):
        found["unsteady"] = added
    elif _not_poisson(seen) if trial.stacks > 1 else shown and not is_modulated(trial, attempt):
        found["not_poisson"] = True
    return found


def _offsets(trial: Trial, gain: Float[np.ndarray, " pixels"]) -> tuple[float, float]:
    """How far the dark stack lies above the faintest lit one's zero, in electrons.

    The phase of the peaks gives that modulo one, and the variances give it roughly.
    """
    rows, stacks = thinned(np.flatnonzero(gain > 0), 256), []
    centres, counts = trial.histograms(trial.stacks - 1, rows)
    zero = np.take_along_axis(centres, counts.argmax(1)[:, None], 1)
    for _ in range(6):
        near = counts * np.exp(-0.5 * ((centres - zero) * gain[rows, None] / 0.35) ** 2) + 1e-12
        zero = (near * centres).sum(1, keepdims=True) / near.sum(1, keepdims=True)
    for stack in range(trial.stacks):
        centres, counts = trial.histograms(stack, rows)
        electrons, weights = (
            (centres - zero) * gain[rows, None],
            counts / np.maximum(counts.sum(1, keepdims=True), 1),
        )
        mean = (weights * electrons).sum(1)
        excess = (weights * (electrons - mean[:, None]) ** 2).sum(1) - mean
        stacks.append((median(mean), median(excess), (weights * np.exp(2j * np.pi * electrons)).sum()))
    _, excess, phase = min(stacks[:-1], key=lambda stack: stack[0])
    return float(-np.angle(phase) / (2 * np.pi)), excess - stacks[-1][1]


def _refined(trial: Trial, estimator: Estimator, gain: float) -> Attempt:
    """Move the dark stack on until the lit ones no longer pull at it."""
    seen = trial.fit(estimator, few=True)
    pull = median(seen.evidence.pulls[seen.evidence.peaks, -1, 0])
    if not _PULLS[0] < abs(pull) < _PULLS[1]:
        return Attempt(estimator, seen)
    return Attempt.of(trial, estimator._replace(dark_offset=estimator.dark_offset + pull / gain), few=True)


def _is_evident(moved: Estimator, gain: float, moments: Sequence[StackMoments]) -> bool:
    """Whether nothing but an offset explains it. ``moments`` are in the order of the fit.

    Lit frames that fill their lowest peaks show it. Brighter ones show it only through their variance and the
    phase of their peaks, which changing light and a slightly nonlinear response move as well.
    """
    *lit, dark = moments
    faintest, size = min(lit, key=lambda each: median(each.mean)), moved.dark_offset * gain
    exposure = median(faintest.mean - dark.mean) * gain + size
    if exposure < _SHOWS_ZERO:
        return abs(size) > _LEAST_OFFSET
    steady = size < 0 or (len(dark.mean) >= FEWEST_PIXELS and not faintest.unsteady(dark) > _UNSTEADY)
    return steady and abs(size) > _WIDEST_BEND + _NONLINEAR * exposure


def dark_offset(
    trial: Trial, paper: Estimator, camera: Attempt, moments: Sequence[StackMoments]
) -> Estimator | None:
    """One with the dark stack moved, if that explains what the camera model would need its terms for."""
    seen = camera.seen
    gains = seen.evidence.comb_gain
    if (gains > 0).mean() < MANY:
        gains = np.where(seen.evidence.peaks, seen.values["gain"], np.nan)
    if not (gains > 0).any():
        return None
    gain, (phase, by_variance) = median(gains), _offsets(trial, gains)
    nearest = phase + float(np.nan_to_num(np.rint(by_variance - phase)))
    if abs(nearest) > _WORTH_TRYING:
        moved = _refined(trial, paper._replace(dark_offset=nearest / gain), gain)
        ahead = margin(moved.seen, seen, -free_terms(seen, camera.estimator.priors))
        if ahead.pixels and ahead.size > _AS_GOOD - ahead.error:
            return moved.estimator if _is_evident(moved.estimator, gain, moments) else None

    peaks = seen.evidence.peaks
    troubled = (seen.status[peaks] != 0).sum() > _TROUBLED * peaks.sum() or peaks.mean() < MANY
    if not (troubled or median(seen.values["dispersion"][peaks, 0]) < _SUB_POISSON):
        return None
    offsets = {
        round(each, 3) for each in (nearest, phase - 1, phase, phase + 1) if abs(each) > 2 * _LEAST_OFFSET
    }
    tried = [
        _refined(trial, camera.estimator._replace(dark_offset=each / gain), gain) for each in sorted(offsets)
    ]
    best = max(tried, key=lambda moved: margin(moved.seen, seen).size)
    clear = margin(best.seen, seen).exceeds(_CLEARLY_BETTER) and _is_evident(best.estimator, gain, moments)
    return best.estimator if clear else None
