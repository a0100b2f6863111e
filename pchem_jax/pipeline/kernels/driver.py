"""The loop that climbs one pixel's likelihood: a Newton step, guarded by the EM step.

Plain EM slows to hundreds of steps as the peaks blur. Each pass here tries Fisher's scoring step, and
where that lowers the likelihood takes the EM step instead, which cannot.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from pchem_jax.pipeline.kernels import scoring
from pchem_jax.pipeline.kernels.em import m_step
from pchem_jax.pipeline.kernels.evaluation import Evaluation, evaluate
from pchem_jax.pipeline.kernels.model import Histogram, Scalar, select
from pchem_jax.parameters import Parameters

TOLERANCE = 1e-3
"""A fit has converged when its log-likelihood is predicted to rise by less than this."""

MIN_SIGMA = 0.35
"""In bins. A narrower peak sits in one bin, and its likelihood has no bound."""


class Shape(NamedTuple):
    """How each stack's histogram compares with the model. Moments are in electrons, about the exposure."""

    kept: Float[Array, " stacks"]  # samples that are not outliers
    variance: Float[Array, " stacks"]
    third: Float[Array, " stacks"]
    chi_square: Float[Array, " stacks"]
    zeros: Float[Array, " stacks"]
    discord: Float[Array, " stacks"]


class Fit(NamedTuple):
    """The best estimate so far."""

    parameters: Parameters
    log_likelihood: Scalar
    errors: scoring.Errors
    shape: Shape
    iterations: Scalar
    converged: Bool[Array, ""]


class State(NamedTuple):
    """All that the loop carries, so that a pixel can stop and go on in another batch."""

    fit: Fit
    trial: Parameters
    fallback: Parameters  # the EM step from the best estimate
    trial_is_safe: Bool[Array, ""]
    step: scoring.Step  # that led to the trial
    slope: Scalar  # of the log-likelihood along it, where it began; negative after an EM step
    held: Bool[Array, " stacks"]  # exposures that the data cannot show, kept at their start


def initial_state(start: Parameters, held: Bool[Array, " stacks"]) -> State:
    """The state before any pass. It takes JAX or NumPy arrays, of one pixel or of many."""
    zero, zeros = start.gain * 0, start.exposure * 0
    errors = scoring.Errors(zeros, zero, zero, zero, zero, zero)
    fit = Fit(start, zero - jnp.inf, errors, Shape(*[zeros] * len(Shape._fields)), zero + 0, zero > 0)
    step = scoring.Step(zeros, zero[..., None].repeat(3, -1), zero)
    return State(fit, start, start, zero == 0, step, zero, held)


def _bounded(parameters: Parameters, histograms: tuple[Histogram, ...]) -> Parameters:
    finest = jnp.stack([histogram.width for histogram in histograms]).min()
    return parameters._replace(sigma=jnp.maximum(parameters.sigma, MIN_SIGMA * finest))


def _shape(found: Evaluation, discord: Float[Array, " stacks"]) -> Shape:
    s = found.statistics
    kept = jnp.maximum(s.samples, 1e-3)
    return Shape(
        s.samples, (s.kk + 2 * s.dk + s.dd) / kept, found.cubes / kept, found.chi_square, found.zeros, discord
    )


def update(state: State, evaluations: tuple[Evaluation, ...], histograms: tuple[Histogram, ...]) -> State:
    """Judge the trial, given each stack's evaluation of it, and propose the next."""
    trial = state.trial
    found: Evaluation = jax.tree.map(lambda *leaves: jnp.stack(leaves), *evaluations)
    statistics = found.statistics._replace(parameters=trial)
    log_likelihood = statistics.log_likelihood.sum()
    information = found.information * statistics.samples[:, None]
    blocks = scoring.curvature(information, trial.exposure)
    blur = jnp.stack([histogram.blur for histogram in histograms])
    gradient = scoring.gradient(statistics, blur)
    step = scoring.newton_step(gradient, blocks, trial.exposure, state.held)

    # The rise shrinks geometrically, so the last two predict what is left after this step. Float32 sums
    # cannot resolve less than about 1e-11 a sample.
    left = step.rise * jnp.minimum(1.0, step.rise / jnp.maximum(state.step.rise, 1e-30))
    tolerance = TOLERANCE + 1e-10 * (statistics.samples * (1 + trial.exposure)).sum()
    converged = (left < tolerance) & (step.rise < 30 * tolerance)

    # Where data stray from the model, the information misjudges the curvature. The change of slope along
    # the last step measures by how much (Barzilai and Borwein's step length).
    bend = (state.slope - gradient.along(state.step)) / jnp.maximum(
        scoring.squared_length(state.step, blocks), 1e-20
    )
    length = jnp.where(state.slope > 0, 1 / jnp.clip(bend, 0.2, 10.0), jnp.where(state.slope < 0, 0.4, 1.0))
    step = scoring.shortened(trial, step, jnp.where(converged, jnp.minimum(length, 1.0), length))
    proposal = _bounded(scoring.advance(trial, step), histograms)
    fallback = _bounded(m_step(statistics), histograms)

    # The errors allow for an exposure that is held at zero being about an electron.
    allowance = jnp.where(state.held, 1.0, 0.0)
    errors = scoring.standard_errors(trial, blocks._replace(own=blocks.own + allowance), statistics.samples)
    iterations = state.fit.iterations + 1
    fit = Fit(
        select(converged, proposal, trial),
        log_likelihood + jnp.where(converged, step.rise, 0.0),
        errors,
        _shape(found, scoring.discord(gradient, information)),
        iterations,
        converged,
    )
    taken = State(fit, proposal, fallback, jnp.asarray(False), step, gradient.along(step), state.held)
    refused = state._replace(
        fit=state.fit._replace(iterations=iterations),
        trial=state.fallback,
        trial_is_safe=jnp.asarray(True),
        slope=-jnp.ones_like(state.slope),
    )
    rounding = 2e-7 * (statistics.samples * (4 + trial.exposure)).sum()
    rose = state.trial_is_safe | (log_likelihood > state.fit.log_likelihood - rounding)
    chosen: State = select(rose & jnp.isfinite(log_likelihood + step.rise), taken, refused)
    return chosen


def iterate(state: State, histograms: tuple[Histogram, ...], half_width: int | None) -> State:
    """One pass. Each stack has its own exposure."""
    trials = (state.trial._replace(exposure=exposure) for exposure in state.trial.exposure)
    evaluations = tuple(
        evaluate(trial, each, half_width) for trial, each in zip(trials, histograms, strict=True)
    )
    return update(state, evaluations, histograms)


def climb(
    state: State, histograms: tuple[Histogram, ...], passes: Int[Array, ""], *, half_width: int | None
) -> State:
    """Iterate until the pixel converges, or for ``passes`` more passes."""
    last = state.fit.iterations + passes
    return jax.lax.while_loop(
        lambda now: ~now.fit.converged & (now.fit.iterations < last),
        lambda now: iterate(now, histograms, half_width),
        state,
    )
