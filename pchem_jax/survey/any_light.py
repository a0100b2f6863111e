"""The fits that assume least of the light: with free weights, and with the sensor's gain lent."""

import numpy as np

from pchem_jax.fitting.estimator import Estimator
from pchem_jax.fitting.verdict import Verdict
from pchem_jax.models.priors import Gaussian
from pchem_jax.models.spectrum import Guide, SensorComb
from pchem_jax.peaks import electrons_at
from pchem_jax.robust import FEWEST_PIXELS, median, thinned
from pchem_jax.status import Status
from pchem_jax.survey import choice, priors
from pchem_jax.survey.trial import Attempt, Found, Trial

LENT_SPREAD = 0.02
"""Of the pixels' gains, where the sensor's is lent to them. Real sensors' differ by less."""

_NOISY, _FAINT, _LOST = 0.365, 25.0, 4.0  # e- of noise and a comb's strength; and the strength at any noise
_DEPTH = 9.0  # of the guide to the gain
_AGREES = 0.006  # the share within which the variances confirm the comb's gain, besides its error
_SURE = 3.0  # standard errors
_LIT, _FEW = 2.5, 128  # e-, above what a dark frame holds; and pixels that tell a median
_ALIKE, _LEAST = 0.05, 4e-6  # how far the pixels' curvatures are taken to differ: a share, and at least
_FEW_PEAKS, _SAME_COMB = 3.0, 0.3  # e- a frame; and the share within which two gains are of one comb
_MOST = 0.8  # of the pixels, which do not all find peaks by chance
_MODULATED = 0.8  # of the expected depth; a real camera shows all of it, and a smooth tail about half at most
_MORE = 0.1  # of the pixels, that free weights must add, since they cost precision
_BROAD = 2.5  # a dispersion from which one stack spans the peaks of several levels


def sound_share(seen: Verdict) -> float:
    """Of the pixels that could be fitted, and were."""
    tried = (seen.status & (Status.STUCK | Status.NO_DATA) == 0) & (seen.iterations > 0)
    return float(priors.sound(seen)[tried].mean()) if tried.any() else 0.0


def serves_more(free: Verdict, sound: float, other: Verdict) -> bool:
    """Whether free weights give clearly more pixels a gain than the ``sound`` share, or else a zero peak."""
    more, placed = sound_share(free) - sound, np.mean(free.status == 0) - np.mean(other.status == 0)
    return bool(more > _MORE or (more > 0 and placed > _MORE))


def guide_to(comb: SensorComb) -> Guide:
    return Guide(*np.nan_to_num([comb.gain, comb.width, _DEPTH * np.isfinite(comb.gain)], nan=1.0))


def on_comb(trial: Trial, model: str, comb: SensorComb) -> Estimator:
    return choice.with_terms(choice.blind(trial), model).having(comb=comb, guide=guide_to(comb))


def _lit_dispersion(trial: Trial, seen: Verdict) -> float:
    """The variance over the mean of the electrons, in the frames in which the light was on."""
    rows = thinned(np.flatnonzero(seen.evidence.peaks), _FEW)
    centres, counts = trial.histograms(0, rows)
    electrons = (centres - seen.values["bias"][rows, None]) * seen.values["gain"][rows, None]
    samples, first, second = ((counts * (electrons > _LIT) * electrons**power).sum(1) for power in range(3))
    return median(second / first - first / samples)


def freely(trial: Trial, comb: SensorComb, brightest: float | None) -> Attempt:
    """The free model. If several stacks share the histogram, ``brightest`` is the highest mean, in DN."""
    free = Attempt.of(trial, on_comb(trial, "free", comb))
    if not has_comb(trial, free):
        return Attempt.of(trial, on_comb(trial, "free", comb._replace(gain=np.nan)))
    if guide := priors.learn_gain(free.seen):
        comb = comb._replace(gain=guide.gain, width=guide.width)
        free = Attempt.of(trial, free.estimator.having(guide=guide, comb=comb))
    if not (rows := free.seen.evidence.peaks).any():
        return free
    values = free.seen.values
    top = None if brightest is None else median(((brightest - values["bias"]) * values["gain"])[rows])
    if top is None and _lit_dispersion(trial, free.seen) < _BROAD:
        return free  # within one level, a real camera's peaks lie a little off their places
    # A curvature changes what the gain is, so the guide must leave it room.
    guide = free.estimator.priors.guide
    loose = free.estimator.having(guide=guide._replace(width=guide.width.clip(LENT_SPREAD)))
    free = choice.with_curvature(trial, free._replace(estimator=loose), top)
    if free.estimator.priors.curved_to:  # a curvature of its own lets a pixel miscount its bright peaks
        curvature = median(free.seen.values["curvature"][priors.sound(free.seen)])
        terms = free.estimator.priors.terms | {
            "curvature": Gaussian(curvature, _ALIKE * abs(curvature) + _LEAST)
        }
        free = Attempt.of(trial, free.estimator.having(terms=terms))
    return choice.with_best_bend(trial, free) if choice.agree_on("bend", free) else free


def is_modulated(trial: Trial, attempt: Attempt) -> bool:
    """Whether the samples above the first peak gather on the peaks as much as the read noise has them."""
    (estimator, seen), rows = attempt, thinned(np.flatnonzero(attempt.seen.values["gain"] > 0), 4 * _FEW)
    gain, bias, noise, bend, curvature = (
        seen.values[name][rows] for name in ("gain", "bias", "read_noise", "bend", "curvature")
    )
    centres, counts = trial.histograms(0, rows)
    electrons = electrons_at((centres.T - bias) * gain, estimator.priors.camera(bend, curvature))
    counts = counts.T * (electrons > 1) * ~seen.evidence.form.jumps[rows]
    shown, expected = (
        (counts * np.cos(2 * np.pi * electrons)).sum(),
        (counts * np.exp(-2 * (np.pi * noise) ** 2)).sum(),
    )
    return bool(shown >= _MODULATED * expected - _SURE * np.sqrt(counts.sum() / 2))


def has_comb(trial: Trial, attempt: Attempt) -> bool:
    """Whether a fit's peaks are real. Broad ones can follow a skewed histogram, and faint ones its noise."""
    seen, rows = attempt.seen, attempt.seen.evidence.peaks
    plain = (
        rows.sum() > _MOST * (seen.iterations > 0).sum()
        and median(seen.values["exposure"][rows, 0]) > _FEW_PEAKS
    )
    plain |= attempt.estimator.model == "free" and rows.mean() > choice.MANY  # each has shown its own
    if plain or not rows.any():
        return bool(plain)
    if not is_modulated(trial, attempt):
        return False
    if trial.pixels < FEWEST_PIXELS or attempt.estimator.model == "free":
        return True
    found = trial.found
    return bool(found and abs(median(seen.values["gain"][rows]) / found.comb.gain - 1) < _SAME_COMB)


def is_faint(trial: Trial, found: Found) -> bool:
    """Whether the sensor shows a comb that too many of its pixels lose by chance."""
    return trial.pixels >= FEWEST_PIXELS and found.strength < (
        _FAINT if found.comb.read_noise > _NOISY else _LOST
    )


def disagrees(seen: Verdict, found: Found) -> bool:
    """Whether the pixels' gains, which rest on their variances, are not the comb's."""
    return not abs(median(seen.values["gain"]) / found.comb.gain - 1) < _AGREES + _SURE * found.error


def on_the_sensors_gain(trial: Trial, model: str, found: Found) -> Attempt:
    """Each pixel's spacing is drawn toward the sensor's, and its error allows for their difference."""
    estimator = on_comb(trial, model, found.comb._replace(width=LENT_SPREAD))
    spacing = Gaussian(1 / found.comb.gain, LENT_SPREAD / 4 / found.comb.gain)
    doubts = estimator.priors.doubts._replace(gain=np.hypot(LENT_SPREAD, found.error))
    return Attempt.of(
        trial, estimator.having(terms=estimator.priors.terms | {"spacing": spacing}, doubts=doubts)
    )
