"""Which model a sensor needs: the camera model is tried where the paper's shows strain, and must then win."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from pchem_jax.fitting.estimator import Estimator
from pchem_jax.fitting.verdict import Verdict
from pchem_jax.models.priors import Priors
from pchem_jax.models.registry import LEARNED, MOST_PASSES, no_priors
from pchem_jax.robust import FEWEST_PIXELS, median
from pchem_jax.schema import NEEDED_GAIN, ModelEvidence
from pchem_jax.status import Status
from pchem_jax.survey import priors
from pchem_jax.survey.trial import Attempt, Trial

BEND_PEAKS = (2.0, 3.0, 4.0, 5.0, 6.0, 8.0, 11.0, 15.0)
"""The lengths of the bend that are tried."""

ASSUMED_BEND = 5.0
"""Its length where one level of light cannot choose."""

MANY = 0.3
"""The share of the pixels, above which something is the sensor's and no defect of a few."""

MOSTLY_PEAKS = 0.5
"""The share of the pixels with peaks, under which the gain rests on the variances."""

_SHAPE_DOUBTS = (0.15, 0.1)  # where the length of the bend is assumed, and where it was chosen
_PASSES, _HURRIED = 10, 256  # among so many pixels, the survey does not wait for the few that are slow
_SURE, _SURE_MEDIAN = 3.0, 3.5  # standard errors: of a margin, and of a median of scores
_SLIGHT = 0.2  # standard errors a pixel, by which a common departure does no harm
_USUAL_SIZE = 0.8  # the median size of a standard normal score, and a little more
_LEAST_TOLD = 0.02  # of a term's variance under its prior, that a pixel's data are taken to remove
_FEW_ELECTRONS = 2.0  # a frame, all within a bend
_SLIGHT_STRAIN = 0.1  # standard deviations of a chi-square
_SAME_COMB = 0.3  # the share within which a comb is the usual one, and not a harmonic
_FAR_PEAKS = 60.0  # e-, up to which a slight curvature misplaces no peak
_MOVES_GAIN = 0.004  # the share by which a curvature must change the gain, if the peaks end below that
_CURVED_ROUNDS = 3  # each starts from the last one's curvature, and so counts the peaks better
_BROKEN = Status.STUCK | Status.SATURATED | Status.CLIPPED | Status.NO_DATA


class Margin(NamedTuple):
    """By how much one fit beats another in the typical pixel, in log-likelihood."""

    size: float
    error: float
    pixels: int

    def exceeds(self, needed: float) -> bool:
        return self.size > needed + _SURE * self.error

    def as_evidence(self) -> ModelEvidence:
        return {"size": self.size, "error": self.error, "pixels": self.pixels}


def blind(trial: Trial) -> Estimator:
    return Estimator(no_priors(trial.stacks)).having(
        patience=_PASSES if trial.pixels >= _HURRIED else MOST_PASSES
    )


def shows_strain(seen: Verdict) -> bool:
    """Whether the paper's model leaves something in the typical pixel that has peaks."""
    evidence = seen.evidence
    rows = (evidence.peaks | (evidence.comb_gain > 0)) & (seen.status & (_BROKEN | Status.OUTLIERS) == 0)
    if not rows.any():
        return False
    chance = _SURE_MEDIAN / np.sqrt(rows.sum())
    residuals = np.concatenate([evidence.second[rows], evidence.third[rows]], 1).T
    return bool(
        any(
            abs(median(each)) > _SLIGHT + chance or median(abs(each)) > _USUAL_SIZE + chance
            for each in residuals
        )
        or any(median(each) > _SLIGHT_STRAIN + chance for each in evidence.strain[rows].T)
        or any(
            abs(median(each)) > _SLIGHT / 2 + chance
            for each in (evidence.pulls / evidence.pull_errors)[rows, :, 0].T
        )
        or (~priors.sound(seen)[rows] & evidence.peaks[rows]).mean() > MANY
    )


def is_weak(seen: Verdict) -> bool:
    """Whether the light fills only the peaks that a bend would move, and so could hide one."""
    return median(seen.values["exposure"].max(1)) < _FEW_ELECTRONS


def free_terms(seen: Verdict, prior: Priors) -> Float[np.ndarray, " pixels"]:
    """How many of the added terms each pixel's own data decide."""
    shares = [
        (1 - (seen.errors[name] / prior.terms[name].spread) ** 2).clip(0) * (seen.errors[name] > 0)
        for name in LEARNED
    ]
    return np.where(seen.evidence.form.bent, np.column_stack(shares).sum(1), 0)


def margin(one: Verdict, other: Verdict, extra_terms: Float[np.ndarray, " pixels"] | float = 0.0) -> Margin:
    """Of ``one`` over ``other``, less what its ``extra_terms`` would gain by chance."""
    ahead = (one.log_likelihood - other.log_likelihood) / np.fmin(
        one.evidence.roughness, other.evidence.roughness
    )
    rows = (one.evidence.peaks | other.evidence.peaks) & (one.status & _BROKEN == 0) & np.isfinite(ahead)
    if not rows.any():
        return Margin(0.0, np.inf, 0)
    ahead, terms = (ahead - extra_terms / 2)[rows], np.abs(np.broadcast_to(extra_terms, rows.shape)[rows])
    ahead = ahead.clip(*np.quantile(ahead, [0.1, 0.85]))  # a few telegraph pixels must not decide
    chance = np.sqrt(max(np.nanmean(terms), 1) / 2) * (1 + 1 / len(ahead))
    return Margin(
        float(ahead.mean()), float(max(chance, 0.5 * ahead.std()) / np.sqrt(len(ahead))), len(ahead)
    )


def agree_on(term: str, attempt: Attempt) -> bool:
    """Whether the pixels agree on a term that is too slight for any one of them to show."""
    seen, spread = attempt.seen, attempt.estimator.priors.terms[term].spread
    errors = seen.errors[term] / np.sqrt(seen.evidence.roughness)
    chance = errors * np.sqrt((1 - (errors / spread) ** 2).clip(_LEAST_TOLD))  # the prior holds the rest
    scores = (seen.values[term] / chance)[priors.sound(seen) & seen.evidence.form.bent]
    return len(scores) >= FEWEST_PIXELS and abs(median(scores)) > _SLIGHT / 2 + _SURE_MEDIAN / np.sqrt(
        len(scores)
    )


def with_terms(estimator: Estimator, model: str) -> Estimator:
    """A model with a bend, under the priors that hold before the sensor's own are known."""
    return estimator.under(model).having(
        terms=estimator.priors.terms | {name: LEARNED[name].prior for name in ("bend", "sharpness")},
        bend_peaks=ASSUMED_BEND,
        shape_doubt=_SHAPE_DOUBTS[0],
    )


def with_wide_priors(paper: Attempt) -> Estimator:
    """The camera model for a pixel that knows of the sensor only about where its peaks lie."""
    (estimator, seen), comb = paper, paper.seen.evidence.comb_gain
    comb = comb[np.abs(comb / median(comb) - 1) < _SAME_COMB]
    guide = priors.guide_from(comb, 0.03) if len(comb) > MANY * len(seen.status) else priors.learn_gain(seen)
    noise = median(seen.values["read_noise"][priors.sound(seen)]) if estimator.challengers else np.nan
    return with_terms(estimator, "camera").having(guide=guide or no_priors(1).guide, read_noise=noise)


def with_best_bend(trial: Trial, camera: Attempt) -> Attempt:
    """Make the bend longer, or else shorter, for as long as the pixels clearly prefer it."""
    at = first = BEND_PEAKS.index(float(camera.estimator.priors.bend_peaks))
    best = camera
    for direction in (1, -1):
        while 0 <= at + direction < len(BEND_PEAKS):
            other = Attempt.of(
                trial, camera.estimator.having(bend_peaks=BEND_PEAKS[at + direction]), few=True
            )
            if not (ahead := margin(other.seen, best.seen)).size > ahead.error:
                break
            at, best = at + direction, other
        if at != first:
            break
    seen = camera.seen if at == first else trial.fit(best.estimator)
    return Attempt(best.estimator.having(shape_doubt=_SHAPE_DOUBTS[1]), seen)


def with_curvature(trial: Trial, straight: Attempt, gain_at: float | None = None) -> Attempt:
    """Free the curvature, if the pixels clearly want it and it matters.

    ``gain_at`` is the brightest stack's exposure, if it shares its histogram with others.
    """
    values, rows = straight.seen.values, straight.seen.evidence.peaks
    if not rows.any():
        return straight
    exposure, variance = values["exposure"][rows], (values["exposure"] * values["dispersion"])[rows]
    last = np.nanquantile((exposure + 4 * np.sqrt(variance)).max(1), 0.95)
    if straight.estimator.model == "free":
        last = np.nanquantile(straight.seen.evidence.highest[rows], 0.95)
    gain_at = round(gain_at or max(map(median, exposure.T)), 1)
    estimator = straight.estimator.having(gain_at=gain_at, curved_to=np.ceil(last))
    wide = prior = LEARNED["curvature"].prior
    assert wide is not None and prior is not None
    for _ in range(_CURVED_ROUNDS):
        some = Attempt.of(
            trial, estimator.having(terms=estimator.priors.terms | {"curvature": prior}), few=True
        )
        if not np.isfinite(mean := median(some.seen.values["curvature"][some.seen.evidence.form.bent])):
            return straight
        prior, moved = wide._replace(mean=mean), abs(mean - prior.mean) * last**2
        if moved < 1:  # electron, at the brightest peak
            break
    matters = last > _FAR_PEAKS or abs(median(some.seen.values["gain"] / values["gain"]) - 1) > _MOVES_GAIN
    needed = NEEDED_GAIN * (straight.estimator.model != "free")  # which is chosen to assume nothing
    if not ((matters or not needed) and margin(some.seen, straight.seen, 1.0).exceeds(needed)):
        return straight
    return Attempt.of(trial, estimator.having(terms=estimator.priors.terms | {"curvature": prior}))
