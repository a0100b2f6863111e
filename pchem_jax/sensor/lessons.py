"""What fitting the surveyed pixels teaches: the model, the priors and the faults, for every tile to use."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from pchem_jax.estimator.priors import MOST_PASSES, no_priors
from pchem_jax.estimator.verdict import Verdict
from pchem_jax.estimator.whole import Model
from pchem_jax.execution.engine import Recipe
from pchem_jax.execution.trial import Trial
from pchem_jax.sensor import choice, faults, priors
from pchem_jax.sensor.faults import Fitted
from pchem_jax.sensor.survey import Glance
from pchem_jax.status import Status

Asked: TypeAlias = Literal["auto", "paper", "camera"]

_PASSES = 8  # among many pixels, the few slow ones are not worth waiting for


class Lessons(NamedTuple):
    recipe: Recipe
    seen: Verdict  # the surveyed pixels under the model that was chosen
    lower: Float[np.ndarray, " pixels"]  # the peaks by which the sensor's biases lower their zeros
    margin: choice.Margin | None  # of the camera model over the paper's, if it was tried
    faults: dict[str, float | bool]


def _under_the_paper(trial: Trial) -> Fitted:
    """Fit blind, and again with a guide to the gain if many pixels need one."""
    blind = no_priors(trial.stacks)._replace(
        patience=np.float32(_PASSES if trial.pixels >= 256 else MOST_PASSES)
    )
    recipe = Recipe(blind, Model())
    seen = trial.fit(recipe)
    if seen.evidence.peaks.mean() < 0.8 and (guide := priors.learn_gain(seen)):
        recipe = Recipe(blind._replace(guide=guide), Model())
        seen = trial.fit(recipe)
    return Fitted(recipe, seen)


def _against_the_camera(
    trial: Trial, paper: Fitted, asked: Asked, *, dark: bool
) -> tuple[Fitted, choice.Margin]:
    """The better of the two models, or the one that was asked for, with the dark stack moved if it is off."""
    recipe = choice.wide_recipe(paper.seen, trial.stacks)
    camera = Fitted(recipe, trial.fit(recipe))
    margin = choice.margin(camera.seen, paper.seen, choice.free_terms(camera.seen, recipe.priors.camera))
    needed = margin.exceeds(choice.NEEDED_GAIN)
    if needed and trial.stacks - dark > 1:
        camera = Fitted(*choice.with_best_bend(trial, *camera))
    plain = Recipe(recipe.priors._replace(camera=paper.recipe.priors.camera), Model())
    if (
        dark
        and (needed or not priors.sound(paper.seen).mean() > 0.7)
        and (moved := faults.dark_offset(trial, plain, camera))
    ):
        if asked == "auto" or moved.recipe.model.camera == (asked == "camera"):
            return moved, margin
        other = (recipe if asked == "camera" else plain)._replace(dark_offset=moved.recipe.dark_offset)
        return Fitted(other, trial.fit(other)), margin
    return camera if margin.pixels and (asked == "camera" or (needed and asked == "auto")) else paper, margin


def _found_faults(fitted: Fitted, *, dark: bool) -> dict[str, float | bool]:
    found: dict[str, float | bool] = {}
    if fitted.recipe.dark_offset:
        found["dark_offset"] = fitted.recipe.dark_offset
    if dark and (ratio := faults.dark_noise(fitted.seen)):
        found["dark_noise"] = ratio
    if faults.is_unlit(fitted.seen):
        found["unlit"] = True
    return found


def learn(trial: Trial, glances: Sequence[Glance], asked: Asked, *, dark: bool, pooled: bool) -> Lessons:
    """``glances`` are in the order of the fit. Unless ``pooled``, a pixel gets the model and no priors."""
    fitted, margin = _under_the_paper(trial), None
    if way := faults.wrong_way(glances, fitted.seen, dark=dark):
        found: dict[str, float | bool] = {way: True}
    else:
        if asked == "camera" or ((asked == "auto" or dark) and choice.shows_strain(fitted.seen)):
            fitted, margin = _against_the_camera(trial, fitted, asked, dark=dark)
        found = _found_faults(fitted, dark=dark)

    (recipe, seen), camera = fitted, fitted.recipe.model.camera
    alone = no_priors(trial.stacks)._replace(camera=recipe.priors.camera)
    learned = alone
    if camera and pooled:
        learned = alone._replace(camera=priors.learn_terms(seen, alone.camera))
        seen = trial.fit(
            recipe._replace(priors=learned._replace(guide=priors.learn_gain(seen) or recipe.priors.guide))
        )
    # With a free dispersion, only a pixel whose zero peak is in plain sight knows its bias.
    voters = np.asarray(seen.evidence.zero_certain) | (not camera)
    learned, lower = priors.learn_priors(seen, learned, trial.level, voters)
    flags = np.int32(Status.STACK_FAULT if found else 0)
    model = Model(camera, telegraph=asked != "paper" and not found)
    return Lessons(
        Recipe((learned if pooled else alone)._replace(flags=flags), model, recipe.dark_offset),
        seen,
        lower,
        margin,
        found,
    )
