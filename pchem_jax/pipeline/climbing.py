"""Climbing many pixels' likelihoods: short rounds, with the unfinished pixels regrouped after each."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from pchem_jax.kernels.driver import Fit, State, initial_state
from pchem_jax.kernels.model import MIN_EXPOSURE
from pchem_jax.parameters import Parameters
from pchem_jax.pipeline.binning import Group
from pchem_jax.pipeline.engine import Engine, put, take

NEAR_GRID_LIMIT = 0.53
"""Read noise, e-, up to which two neighbours on each side make up the k-grid."""

_ROUNDS = (2, 2, 4, 8, 16, 32, 64)
_HOPELESS_STRENGTH = 2.0


def read_noise(parameters: Parameters) -> Float[np.ndarray, " pixels"]:
    noise: np.ndarray = parameters.sigma * parameters.gain
    return noise


def peak_strength(fit: Fit) -> Float[np.ndarray, " pixels"]:
    """The power of the fitted peaks at the gain frequency, in units of the counting noise."""
    strength: np.ndarray = np.sum(fit.shape.kept, 1) * np.exp(-4 * np.pi**2 * read_noise(fit.parameters) ** 2)
    return strength


def run_kernel(engine: Engine, kernel: str, group: Group, rows: np.ndarray, own: Any, setting: int) -> Any:
    return engine.run(kernel, group.resident, rows, (own, take(group.geometry, rows)), setting)


def _usable(start: Parameters) -> Parameters:
    """A start that the kernels can take, whatever a broken pixel made of it."""
    exposure, gain, bias, sigma = (np.nan_to_num(np.asarray(part, np.float32)) for part in start)
    return Parameters(
        exposure.clip(MIN_EXPOSURE, 1e7), gain.clip(1e-6, 1e6), bias.clip(-1e12, 1e12), sigma.clip(0.35, 1e9)
    )


def climb_pixels(
    engine: Engine,
    group: Group,
    rows: Int[np.ndarray, " rows"],
    start: Parameters,
    held: Bool[np.ndarray, "rows stacks"] | None = None,
) -> Fit:
    """Fit some pixels of a group from a start each. With one stack, a pixel without peaks is given up."""
    start = _usable(start)
    joint = len(group.windows) > 1
    held = np.zeros(start.exposure.shape, bool) if held is None else held
    state: State = take(initial_state(start, held), np.arange(len(rows)))  # type: ignore[arg-type]
    wide = np.zeros(len(rows), bool)
    active = np.ones(len(rows), bool)
    for passes in _ROUNDS:
        wide |= joint & (read_noise(state.trial) > NEAR_GRID_LIMIT)
        for kernel, members in (("near", active & ~wide), ("wide", active & wide)):
            if (chosen := np.flatnonzero(members)).size:
                put(
                    state,
                    chosen,
                    run_kernel(engine, kernel, group, rows[chosen], take(state, chosen), passes),
                )
        fit: Any = state.fit
        outgrown = ~wide & (read_noise(fit.parameters) > NEAR_GRID_LIMIT)
        if joint:
            fit.converged[outgrown], fit.log_likelihood[outgrown] = False, -np.inf
            active = ~fit.converged
        else:
            active = ~fit.converged & ~outgrown & (peak_strength(fit) > _HOPELESS_STRENGTH)
        active &= np.isfinite(fit.log_likelihood) | outgrown
        if not active.any():
            break
    return state.fit
