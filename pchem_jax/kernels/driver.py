"""The loop that climbs one pixel's likelihood: a Newton step, guarded by the EM step.

Plain EM slows to hundreds of steps as the peaks blur. Each pass here tries Fisher's scoring step, and
where that lowers the likelihood takes the EM step instead, which cannot.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from pchem_jax.kernels import scoring
from pchem_jax.kernels.em import m_step
from pchem_jax.kernels.evaluation import Shape, evaluate
from pchem_jax.kernels.model import Histogram, Scalar, select
from pchem_jax.parameters import Parameters

TOLERANCE = 1e-3
"""A fit has converged when its log-likelihood is predicted to rise by less than this."""

MIN_SIGMA = 0.35
"""In bins. A narrower peak sits in one bin, and its likelihood has no bound."""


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
    length: Scalar  # share of the Newton step that is taken
    rise: Scalar
    held: Bool[Array, " stacks"]  # exposures that the data cannot show, kept at their start


def initial_state(start: Parameters, held: Bool[Array, " stacks"]) -> State:
    """The state before any pass. It takes JAX or NumPy arrays, of one pixel or of many."""
    zero, zeros = start.gain * 0, start.exposure * 0
    errors = scoring.Errors(zeros, zero, zero, zero, zero, zero)
    fit = Fit(start, zero - jnp.inf, errors, Shape(*[zeros] * len(Shape._fields)), zero, zero > 0)
    return State(fit, start, start, zero == 0, zero + 1, zero, held)


def _bounded(parameters: Parameters, histograms: tuple[Histogram, ...]) -> Parameters:
    finest = jnp.stack([histogram.width for histogram in histograms]).min()
    return parameters._replace(sigma=jnp.maximum(parameters.sigma, MIN_SIGMA * finest))


def iterate(state: State, histograms: tuple[Histogram, ...], half_width: int | None) -> State:
    """One pass: judge the trial, and propose the next."""
    trial = state.trial
    statistics, information, shape = evaluate(trial, histograms, half_width)
    log_likelihood = statistics.log_likelihood.sum()
    blocks = scoring.curvature(information, trial.exposure)
    blur = jnp.stack([histogram.blur for histogram in histograms])
    step = scoring.newton_step(statistics, blocks, blur, state.held)

    # The rise shrinks geometrically, so the last two predict what is left after this step. Float32 sums
    # cannot resolve less than about 1e-11 a sample.
    left = step.rise * jnp.minimum(1.0, step.rise / jnp.maximum(state.rise, 1e-30))
    tolerance = TOLERANCE + 1e-10 * (statistics.count * (1 + trial.exposure)).sum()
    converged = (left < tolerance) & (step.rise < 30 * tolerance)
    stalled = (step.rise > 0.9 * state.rise) & (state.rise > 0)
    length = jnp.where(stalled, jnp.maximum(state.length / 2, 0.25), jnp.minimum(state.length * 1.5, 1.0))
    proposal = _bounded(scoring.advance(trial, step, length), histograms)
    fallback = _bounded(m_step(statistics), histograms)

    # A held exposure lies somewhere between zero and the noise variance: the errors allow for that.
    allowance = jnp.where(state.held, 4 / (trial.sigma * trial.gain) ** 4, 0.0)
    errors = scoring.standard_errors(trial, blocks._replace(own=blocks.own + allowance), statistics.count)
    iterations = state.fit.iterations + 1
    fit = Fit(
        select(converged, proposal, trial),
        log_likelihood + jnp.where(converged, step.rise, 0.0),
        errors,
        shape,
        iterations,
        converged,
    )
    taken = State(fit, proposal, fallback, jnp.asarray(False), length, step.rise, state.held)
    refused = state._replace(
        fit=state.fit._replace(iterations=iterations),
        trial=state.fallback,
        trial_is_safe=jnp.asarray(True),
        length=state.length / 4,
    )
    rounding = 2e-7 * (statistics.count * (4 + trial.exposure)).sum()
    rose = state.trial_is_safe | (log_likelihood > state.fit.log_likelihood - rounding)
    chosen: State = select(rose & jnp.isfinite(log_likelihood + step.rise), taken, refused)
    return chosen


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
