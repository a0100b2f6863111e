"""Fitting a group of pixels: a first start, second thoughts for the doubtful, the zero peak, the flags."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, UInt16

from pchem_jax.pipeline.kernels.driver import Fit
from pchem_jax.pipeline.kernels.moments import CLIP_ROUNDS
from pchem_jax.pipeline.kernels.zero_peak import LEAST_EXPOSURE
from pchem_jax.parameters import Parameters
from pchem_jax.pipeline import judging
from pchem_jax.pipeline.binning import Group
from pchem_jax.pipeline.climbing import climb_pixels, read_noise
from pchem_jax.pipeline.engine import Engine
from pchem_jax.pipeline.packing import Packed, put, take
from pchem_jax.pipeline.priors import Pool
from pchem_jax.pipeline.ripples import allow_for_ripples
from pchem_jax.pipeline.stopwatch import Stopwatch
from pchem_jax.pipeline.zero_search import Zeros, choose_zero
from pchem_jax.status import Status

Start = Literal["auto", "paper"] | Parameters

_DECISIVE_STRENGTHS = (12.0, 25.0)  # of a peak at the sensor's gain, and elsewhere
_SKEWED = 0.45
_SECOND_PASSES = 20  # for a pixel in doubt, from each further start
_BROKEN_PASSES = 3  # for a saturated or clipped pixel, which the model cannot fit


@dataclass
class Outcome:
    """A group's fits, in the units of its bins."""

    fit: Fit
    status: UInt16[np.ndarray, " pixels"]
    peaks: Bool[np.ndarray, " pixels"]  # the peaks are resolved
    zeros: Zeros
    iterations: Float[np.ndarray, " pixels"]
    held: Bool[np.ndarray, "pixels stacks"]  # exposures that the data cannot show, kept at zero


class _Try(NamedTuple):
    start: Parameters
    where: Bool[np.ndarray, " rows"]
    held: Bool[np.ndarray, "rows stacks"] | None = None


class _Attempts:
    """The best fit of each pixel over the starts tried so far."""

    def __init__(self, engine: Engine, group: Group, pool: Pool) -> None:
        self.engine, self.group, self.pool = engine, group, pool
        self.best: Any = None
        self.scores = np.full(len(group), -np.inf)
        self.held = np.zeros((len(group), len(group.windows)), bool)

    def starts(self, rows: np.ndarray, clip_rounds: int) -> Any:
        main, *others = (
            Packed.of(take(self.group.geometry, (rows, stack))) for stack in range(len(self.group.counts))
        )
        moments = [
            self.engine.run(("moments", 0), own, [counts], rows, clip_rounds)
            for own, counts in zip(others, self.group.resident[1:], strict=True)
        ]
        own = Packed.join(main, Packed.of(self.pool.guide(self.group.unit[rows])), *moments)
        return self.engine.run(("starts", 0), own, self.group.resident[:1], rows, clip_rounds).tree

    def attempt(self, rows: np.ndarray, *tries: _Try) -> None:
        """Fit pixels from each start at once, and keep each pixel's best result so far."""
        places = [rows[each.where] for each in tries]
        if not len(everyone := np.concatenate(places)):
            return
        held = np.concatenate(
            [(self.held[rows] & False if each.held is None else each.held)[each.where] for each in tries]
        )
        start = Parameters(
            *(np.concatenate([each.start[field][each.where] for each in tries]) for field in range(4))
        )
        fit: Any = climb_pixels(self.engine, self.group, everyone, start, held)
        prior = self.pool.log_prior_of_gain(fit.parameters.gain / self.group.unit[everyone])
        scores = np.fmax(fit.log_likelihood + prior, -np.inf)
        if self.best is None and len(tries) == 1 and len(everyone) == len(self.group):
            self.best, self.scores, self.held = fit, scores, held
            return
        if self.best is None:
            self.best = take(fit, np.zeros(len(self.group), int))
        source = np.full(len(self.group), -1)
        for part in np.split(np.arange(len(everyone)), np.cumsum([len(place) for place in places])[:-1]):
            so_far = self.scores[everyone[part]]
            better = part[(scores[part] > so_far + 0.01) | np.isneginf(so_far)]
            self.scores[everyone[better]], source[everyone[better]] = scores[better], better
        changed = np.flatnonzero(source >= 0)
        put(self.best, changed, take(fit, source[changed]))
        self.held[changed] = held[source[changed]]

    def usual(self, rows: np.ndarray, starts: Any, where: np.ndarray) -> None:
        """Start from the peaks; with several stacks and weak peaks, from photon transfer as well."""
        if len(self.group.windows) == 1:
            return self.attempt(rows, _Try(starts.peaks, where))
        transfer, gain = starts.transfer.gain, starts.peaks.gain
        agree = np.abs(np.log(np.abs(gain / transfer) + 1e-9)) < 5 * starts.transfer_error + 0.15
        needed = np.where(self.pool.expects(gain / self.group.unit[rows]), *_DECISIVE_STRENGTHS)
        decisive = (starts.strength > needed) & agree
        plausible = (starts.strength > 3) & agree & (read_noise(starts.transfer) < 0.6)
        plausible |= decisive | (starts.strength > judging.STRENGTH_BLIND)
        self.attempt(
            rows, _Try(starts.transfer, where & ~decisive, starts.held), _Try(starts.peaks, where & plausible)
        )


def _skewed(moments: Any) -> Bool[np.ndarray, " pixels"]:
    """Whether the first stack is lopsided as it is at low exposure, where the second peak is missing."""
    skewed: np.ndarray = moments.third[:, 0] > _SKEWED * moments.variance[:, 0] * np.sqrt(
        moments.variance[:, 0]
    )
    return skewed


def _settled(group: Group, fit: Any, pool: Pool) -> Bool[np.ndarray, " pixels"]:
    """Whether a fit has converged on peaks that a start for low exposure would not better."""
    usual = pool.expects(fit.parameters.gain / group.unit) | (fit.parameters.exposure[:, 0] > 1.5)
    settled: np.ndarray = judging.shows_peaks(group, fit, pool) & fit.converged & usual
    return settled


def _second_thoughts(attempts: _Attempts, first: Any, live: np.ndarray) -> None:
    """Try again, without outliers and with the starts for low exposure, where the first fit is in doubt."""
    group, fit, pool = attempts.group, attempts.best, attempts.pool
    joint = len(group.windows) > 1
    moments = first.moments
    dirty = (judging.outliers(group, fit) > 0.002 * group.samples + 0.5).any(1)
    dirty |= (moments.fourth > (1 + 25 / np.sqrt(moments.samples)) * moments.variance**2)[:, 0]
    wrong = judging.misfit(group, fit) | (joint & ~fit.converged)
    doubtful = dirty | wrong
    if not joint:
        doubtful |= _skewed(moments) & ~_settled(group, fit, pool)
    rows = np.flatnonzero(live & doubtful)
    if not len(rows):
        return
    group.patience[rows] = np.minimum(group.patience[rows], _SECOND_PASSES)
    raw, clipped = take(first, rows), attempts.starts(rows, CLIP_ROUNDS)
    changed = (clipped.moments.variance < 0.97 * raw.moments.variance).any(1)
    attempts.usual(rows, clipped, changed)

    fit = attempts.best
    sure = _settled(group, fit, pool) & ~judging.misfit(group, fit)
    if joint:  # photon transfer has already given a start, unless the stacks hardly differ
        sure[rows] |= clipped.transfer_error < 0.12
    tries = [_Try(start, ~sure[rows] & _skewed(clipped.moments)) for start in clipped.faint]
    # Clipping takes a faint, well separated one-electron peak for outliers.
    attempts.attempt(rows, *tries, _Try(raw.faint[0], ~sure[rows] & changed & _skewed(raw.moments)))


def _in_bins(start: Parameters, group: Group, means: np.ndarray) -> Parameters:
    """A user's start, in DN for the tile's pixels. Further stacks take their exposures from their means."""
    exposure, gain, bias, sigma = (np.asarray(part)[group.pixels] for part in start)
    gain, bias = gain * group.unit, (bias - group.offset) / group.unit
    exposures = ((means - bias[:, None]) * gain[:, None]).clip(LEAST_EXPOSURE)
    exposures[:, 0] = exposure
    return Parameters(exposures, gain, bias, sigma / group.unit)


def fit_group(engine: Engine, group: Group, pool: Pool, start: Start, watch: Stopwatch) -> Outcome:
    """Fit every pixel. From a start that is not automatic, a pixel keeps the zero peak that it climbs to."""
    rows = np.arange(len(group))
    attempts = _Attempts(engine, group, pool)
    with watch.stage("start"):
        starts = attempts.starts(rows, 0)
        status = judging.screen(group, starts.moments)
        live = status & (Status.STUCK | Status.NO_DATA) == 0
        group.patience[status != 0] = _BROKEN_PASSES
        attempted = live if live.any() else rows == 0  # one fit gives the results their shape
        given = start if isinstance(start, Parameters) else None
        if given is None and start == "paper":
            found = engine.run(
                ("paper", 0), Packed.of(take(group.geometry, (rows, 0))), group.resident[:1], rows
            ).tree
            exposure = (starts.moments.mean - found.bias[:, None]) * found.gain[:, None]
            exposure[:, 0] = found.exposure
            given = found._replace(exposure=exposure)
        elif given is not None:
            given = _in_bins(given, group, starts.moments.mean)
    with watch.stage("fit"):
        if given is None:
            attempts.usual(rows, starts, attempted)
            _second_thoughts(attempts, starts, live & (status == 0))
        else:
            attempts.attempt(rows, _Try(given, attempted))
            startless = live & ~np.isfinite(given.gain + given.bias + given.sigma + given.exposure[:, 0])
            status[startless] |= np.uint16(Status.NO_PEAKS)
            live &= ~startless
        fit = attempts.best
        lost = live & np.isneginf(attempts.scores)
        status[lost] |= np.uint16(Status.NOT_CONVERGED)
        live &= ~lost
        iterations = np.where(live, fit.iterations, 0)
    with watch.stage("zero peak"):
        peaks = live & judging.shows_peaks(group, fit, pool)
        searched = peaks | (
            live & (len(group.windows) == 1) & (judging.peak_strength(fit) > 6) & fit.converged
        )
        searched &= status == 0
        zeros = choose_zero(engine, group, fit, searched, pool.bias, move=given is None)
        peaks = live & judging.shows_peaks(group, fit, pool)
    with watch.stage("flags"):
        status[live] |= judging.judge(group, fit, peaks, zeros.doubt, pool)[live]
        if len(group.windows) > 1:
            allow_for_ripples(fit, starts.transfer_error, live)
        for part in (*fit.parameters, *fit.errors, fit.log_likelihood):
            part[~live] = np.nan
    return Outcome(fit, status, peaks, zeros, iterations, attempts.held)
