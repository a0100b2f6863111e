"""Fitting the surveyed pixels to select the model, the priors and the faults that every tile then uses."""

import functools
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Int

from pchem_jax.fitting.estimator import Estimator
from pchem_jax.fitting.verdict import Verdict
from pchem_jax.models.registry import no_priors
from pchem_jax.parameters import Parameters
from pchem_jax.robust import FEWEST_PIXELS, median, only_flags
from pchem_jax.schema import NEEDED_GAIN, Faults, Spacing
from pchem_jax.status import Status
from pchem_jax.survey import any_light, choice, faults, grouping, priors
from pchem_jax.survey.sample import StackMoments
from pchem_jax.survey.spacing import find_spacing
from pchem_jax.survey.steadiness import shared_variance
from pchem_jax.survey.trial import Attempt, Found, Groups, Trial

Asked: TypeAlias = Literal["auto", "paper", "camera", "free"]

_JUMPING_PASSES = 16
_JUMPING = 0.12  # the share of misfits among the pixels, from which jumps would spoil the survey
_UNGUIDED = 0.8  # the share with peaks, above which a guide to the gain would add little
_UNTROUBLED = 0.7  # the share of sound pixels, above which the dark stack is no suspect
_SOME_CLEAR = 0.05  # the share with clear peaks, below which they may be chance
_WELL_SERVED = 0.85  # the share of sound pixels, above which free weights are not tried
_CHANGING = 0.05  # of its variance, that a stack's pixels share where the scene changes
_SOME_PEAKS = 0.8  # the share with peaks, above which the pixels need no gain from the sensor
_CHALLENGERS = {"auto": ("free", "telegraph"), "camera": ("telegraph",)}


class Selection(NamedTuple):
    estimator: Estimator
    seen: Verdict  # the surveyed pixels under the model that was chosen
    lower: Float[np.ndarray, " pixels"]  # the peaks by which the sensor's biases lower their zeros
    spacing: Spacing | None
    margin: choice.Margin | None = None  # of the camera model over the paper's, if it was tried
    faults: Faults = {}  # noqa: RUF012  (it is never changed)
    groups: Groups = ()
    left_out: grouping.LeftOut = {}  # noqa: RUF012
    comb: Found | None = None  # in the summed spectrum, if that was looked at
    poisson_sound: float | None = None  # the share of the pixels that the model passed over could fit

    @property
    def attempt(self) -> Attempt:
        return Attempt(self.estimator, self.seen)

    @property
    def uneven(self) -> bool:
        """Whether the spacing of the peaks has a clear trend."""
        return bool(self.spacing and self.spacing["trend"]["clear"])

    @property
    def fits(self) -> tuple[Int[np.ndarray, " clear"], Parameters]:
        """The pixels whose peaks are clear, if enough are, and their parameters."""
        seen, noise = self.seen, self.seen.values["read_noise"]
        clear = only_flags(seen.status, Status.MISFIT | Status.ZERO_PEAK_AMBIGUOUS) & seen.evidence.peaks
        clear &= ~seen.evidence.form.jumps
        if clear.sum() > FEWEST_PIXELS:
            quiet = np.quantile(noise[clear], 0.75)
            clear &= noise <= quiet
        rows = np.flatnonzero(clear & (clear.mean() > _SOME_CLEAR))
        (exposure, gain, bias, sigma), lower = (
            (seen.values[name][rows] for name in Parameters._fields),
            self.lower[rows],
        )
        return rows, Parameters((exposure + lower[:, None]).clip(1e-3), gain, bias - lower / gain, sigma)


def _under_the_paper(trial: Trial, challengers: tuple[str, ...]) -> Attempt:
    """Fit blind; again with a guide to the gain if many pixels need one; and with jumps if many misfit."""
    paper = Attempt.of(trial, choice.blind(trial))
    if paper.seen.evidence.peaks.mean() < _UNGUIDED and (guide := priors.learn_gain(paper.seen)):
        paper = Attempt.of(trial, paper.estimator.having(guide=guide))
    misfit = paper.seen.status & Status.MISFIT != 0
    if challengers and misfit.mean() > _JUMPING and (paper.seen.evidence.comb_gain > 0).mean() > _JUMPING:
        guide = choice.with_wide_priors(paper).priors.guide
        comb = trial.found.comb if trial.found else paper.estimator.priors.comb
        jumping = paper.estimator.having(guide=guide, comb=comb, patience=_JUMPING_PASSES)
        jumping = jumping._replace(challengers=challengers)
        some = trial.fit(jumping, few=True)
        if 2 * (some.evidence.form.jumps & priors.sound(some)).sum() > (
            misfit & (some.iterations > 0)
        ).sum() and any_light.has_comb(trial, Attempt(jumping, some)):
            return Attempt.of(trial, jumping)
    return paper


def _against_the_camera(
    trial: Trial, paper: Attempt, moments: Sequence[StackMoments], asked: Asked, *, dark: bool
) -> tuple[Attempt, choice.Margin]:
    """The better of the two models, or the one that was asked for, with the dark stack moved if it is off."""
    wide = choice.with_wide_priors(paper)
    camera = Attempt.of(trial, wide)
    if trial.stacks - dark > 1:  # within one level, a real camera's peaks lie a little off their places
        camera = choice.with_curvature(trial, camera)
    margin = choice.margin(camera.seen, paper.seen, choice.free_terms(camera.seen, camera.estimator.priors))
    needed = margin.exceeds(NEEDED_GAIN)
    wanted = needed or choice.agree_on("bend", camera)
    if wanted and not any_light.has_comb(trial, camera):
        return paper, choice.Margin(0.0, np.inf, 0)
    if needed and trial.stacks - dark > 1:
        camera = choice.with_best_bend(trial, camera)
    plain = paper.estimator.having(guide=wide.priors.guide, read_noise=wide.priors.read_noise)
    suspect = dark and (needed or priors.sound(paper.seen).mean() < _UNTROUBLED)
    if suspect and (moved := faults.dark_offset(trial, plain, camera, moments)):
        if asked not in ("auto", moved.model):
            moved = (wide if asked == "camera" else plain)._replace(dark_offset=moved.dark_offset)
        return Attempt.of(trial, moved), margin
    chosen = asked == "camera" or (asked == "auto" and wanted)
    return camera if chosen and margin.pixels else paper, margin


def _pooled(trial: Trial, attempt: Attempt, *, dark: bool, pooled: bool) -> Selection:
    """The priors that the fits give, and the spacing of the peaks."""
    (estimator, seen), poisson = attempt, attempt.estimator.priors.form.poisson
    lent = estimator.priors.lends_gain
    estimator = estimator.having(doubts=priors.learn_doubts(seen, estimator.priors.doubts))
    if pooled and not poisson:
        guide = (not lent and priors.learn_gain(seen)) or estimator.priors.guide
        estimator = estimator.having(terms=priors.learn_terms(seen, estimator.priors), guide=guide)
    if (pooled and not poisson) or estimator.priors.doubts != attempt.estimator.priors.doubts:
        seen = trial.fit(estimator)
    blind = no_priors(trial.stacks)
    alone = estimator.priors._replace(guide=blind.guide, read_noise=blind.read_noise, patience=blind.patience)
    # With a free dispersion, only a pixel whose zero peak is in plain sight knows its bias.
    learned, lower = priors.learn_priors(seen, alone, trial.level, seen.evidence.zero_certain | poisson)
    if lent:
        learned = learned._replace(guide=estimator.priors.guide, comb=estimator.priors.comb)
    alone = alone._replace(noisy=learned.noisy, comb=learned.comb)
    selection = Selection(
        estimator._replace(priors=learned if pooled else alone), seen, lower, None, groups=trial.groups
    )
    if lent:
        return selection
    (rows, fits), lit = selection.fits, trial.stacks - dark
    histograms = (trial.histograms(stack, rows) for stack in range(lit))
    camera, fits = None, fits._replace(exposure=fits.exposure[:, :lit])
    if not poisson:
        bend, curvature = (seen.values[name][rows] for name in ("bend", "curvature"))
        camera = estimator.priors.camera(bend, curvature)
    return selection._replace(
        spacing=find_spacing(histograms, fits, camera, any_light=estimator.model == "free")
    )


def _under_poisson(
    trial: Trial, moments: Sequence[StackMoments], asked: Asked, *, dark: bool, pooled: bool
) -> Selection:
    """The better of the two models whose electrons are Poisson, or nearly."""
    moments = [moments[at] for (at,) in trial.groups]
    paper = _under_the_paper(trial, _CHALLENGERS.get(asked, ()))
    plain = functools.cache(lambda: _pooled(trial, paper, dark=dark, pooled=pooled))
    if way := faults.wrong_way(moments, paper.seen, dark=dark):
        return plain()._replace(faults={way: True})
    weak = asked == "auto" and choice.is_weak(paper.seen) and paper.seen.evidence.peaks.mean() > choice.MANY
    if asked == "camera" or (
        (asked == "auto" or dark) and (weak or choice.shows_strain(paper.seen) or plain().uneven)
    ):
        best, margin = _against_the_camera(trial, paper, moments, asked, dark=dark)
        selection = plain() if best is paper else _pooled(trial, best, dark=dark, pooled=pooled)
        selection = selection._replace(margin=margin)
    else:
        selection = plain()
    return selection._replace(faults=faults.under_poisson(trial, selection.attempt, moments, dark=dark))


def _under_any_light(
    trial: Trial, moments: Sequence[StackMoments], found: Found | None, *, dark: bool, pooled: bool
) -> Selection:
    """The free model, with all lit stacks in one histogram."""
    several = trial.stacks - dark > 1
    lead = found or (trial.regrouped(trial.groups[:1]) if several else trial).found  # least moved by a bend
    trial = trial.regrouped(grouping.pooled(trial.groups, dark=dark))
    lit, found = [moments[at] for at in trial.groups[0]], (several and trial.found) or lead
    with trial.compiling(Estimator(no_priors(trial.stacks), "free")):
        if found and dark and any_light.is_faint(trial, found):
            attempt = any_light.on_the_sensors_gain(trial, "free", found := lead or found)
        else:
            comb = found.comb if found else no_priors(1).comb
            brightest = max(median(each.mean) for each in lit) if lit[1:] else None
            attempt = any_light.freely(trial, comb, brightest)
        selection = _pooled(trial, attempt, dark=dark, pooled=pooled)
    return selection._replace(comb=found, faults=faults.of_stacks(trial, selection.attempt, dark=dark))


def _best_model(
    trial: Trial, moments: Sequence[StackMoments], asked: Asked, *, dark: bool, pooled: bool
) -> Selection:
    """Assume no more of the light than the pixels bear out."""
    if asked == "free":
        selection = _under_any_light(trial, moments, None, dark=dark, pooled=pooled)
        way = faults.wrong_way([moments[at] for (at,) in trial.groups], None, dark=dark)
        return selection._replace(faults={way: True}) if way else selection
    best = _under_poisson(trial, moments, asked, dark=dark, pooled=pooled)
    faint = best.seen.evidence.peaks.mean() < _SOME_PEAKS
    doubtful = any_light.sound_share(best.seen) < _WELL_SERVED or best.faults.keys() & {
        "dark_noise",
        "unsteady",
        "not_poisson",
    }
    if asked == "paper" or "swapped" in best.faults or best.faults.get("unlit") or not (faint or doubtful):
        return best
    if ("falling" in best.faults and trial.stacks > 1) or not (found := trial.found):
        return best
    best = best._replace(comb=found)
    if faint and dark and any_light.is_faint(trial, found):
        if best.estimator.model == "paper" and not (best.faults or any_light.disagrees(best.seen, found)):
            return best
        if asked == "camera":
            lent = any_light.on_the_sensors_gain(trial, "camera", found)
            return _pooled(trial, lent, dark=dark, pooled=pooled)._replace(comb=found)
    elif asked == "camera" or not doubtful:
        return best
    free, sound = (
        _under_any_light(trial, moments, found, dark=dark, pooled=pooled),
        any_light.sound_share(best.seen) * (not best.faults.keys() & {"unsteady", "not_poisson"}),
    )
    if "falling" in best.faults and faults.is_mirrored(free.seen):
        return best
    lent = free.estimator.priors.lends_gain
    wins = (
        any_light.sound_share(free.seen) > choice.MANY
        if lent
        else any_light.serves_more(free.seen, sound, best.seen)
    )
    return free._replace(poisson_sound=sound) if wins else best


def select_model(
    trial: Trial, moments: Sequence[StackMoments], asked: Asked, *, dark: bool, pooled: bool
) -> Selection:
    """``moments`` are in the order of the roles. Unless ``pooled``, a pixel gets the model and no priors."""
    if left_out := grouping.left_out(trial, moments, dark=dark):
        trial = trial.regrouped(tuple(group for group in trial.groups if group[0] not in left_out))
    # Few real cameras with further levels of light keep the paper's model.
    likely = "camera" if asked == "auto" and trial.stacks - dark > 1 else asked.replace("auto", "paper")
    challengers = _CHALLENGERS.get(asked, ())
    with (
        nullcontext()
        if asked == "free"
        else trial.compiling(Estimator(no_priors(trial.stacks), likely, challengers))
    ):
        selection = _best_model(trial, moments, asked, dark=dark, pooled=pooled)
    faulty = any(selection.faults.values())
    # Without a dark stack, a scene that changes leaves no way to tell its jumps from the pixel's.
    if (
        asked == "auto"
        and not dark
        and selection.estimator.model == "camera"
        and shared_variance(moments[0].probe) > _CHANGING
    ):
        challengers = ("free",)
    flags = Status.STACK_FAULT * faulty + Status.ZERO_PEAK_AMBIGUOUS * ("narrow" in selection.faults)
    estimator = selection.estimator.having(flags=flags)._replace(
        challengers=() if faulty or selection.estimator.priors.lends_gain else challengers
    )
    return selection._replace(estimator=estimator, left_out=left_out)
