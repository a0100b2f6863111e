"""Climbing many pixels' likelihoods: short rounds, with the unfinished pixels regrouped after each.

On a GPU a round is several passes in one program. On a CPU it is one pass, with the sums over each
histogram and the step that follows in separate programs: these serve every length and number of stacks,
which saves most of the compilation.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from pchem_jax.pipeline.kernels.driver import MIN_SIGMA, Fit, State, initial_state
from pchem_jax.pipeline.kernels.model import MIN_EXPOSURE
from pchem_jax.parameters import Parameters
from pchem_jax.pipeline.binning import Group
from pchem_jax.pipeline.engine import Engine
from pchem_jax.pipeline.packing import Packed, take
from pchem_jax.pipeline.programs import GRIDS
from pchem_jax.pipeline.windows import PIECE

_LIMITS = np.array([limit for limit, _ in GRIDS])
_HOPELESS_STRENGTH = 2.0


def read_noise(parameters: Parameters) -> Float[np.ndarray, " pixels"]:
    noise: np.ndarray = parameters.sigma * parameters.gain
    return noise


def peak_strength(fit: Fit) -> Float[np.ndarray, " pixels"]:
    """The power of the fitted peaks at the gain frequency, in units of the counting noise."""
    heights = np.exp(-4 * np.pi**2 * read_noise(fit.parameters) ** 2)
    strength: np.ndarray = np.sum(fit.shape.kept, 1) * heights
    return strength


def _usable(start: Parameters) -> Parameters:
    """A start that the kernels can take, whatever a broken pixel made of it."""
    bounds = ((MIN_EXPOSURE, 1e7), (1e-6, 1e6), (-1e12, 1e12), (MIN_SIGMA, 1e9))
    return Parameters(
        *(
            np.fmin(np.fmax(part, low), high).astype(np.float32)
            for part, (low, high) in zip(start, bounds, strict=True)
        )
    )


def _evaluate(
    engine: Engine, group: Group, stack: int, rows: np.ndarray, trial: Parameters, grid: int
) -> Packed:
    counts, geometry = group.counts[stack], take(group.geometry, (rows, stack))
    own: Any = (trial._replace(exposure=trial.exposure[:, stack]), geometry)
    pieces = counts.shape[1] // PIECE
    if pieces < 2:
        return engine.run(("evaluate", grid), Packed.of(own), [counts], rows)
    pixel, piece = np.divmod(np.arange(len(rows) * pieces), pieces)
    own = take(own, pixel)
    own[1].origin[:] += own[1].width * piece * PIECE
    found = engine.run(
        ("evaluate", grid), Packed.of(own), [counts.reshape(-1, PIECE)], rows[pixel] * pieces + piece
    )
    return found._replace(columns=found.columns.reshape(-1, len(rows), pieces).sum(2))


def _round(engine: Engine, group: Group, rows: np.ndarray, state: Packed, grid: int, passes: int) -> Packed:
    geometry = group.packed_geometry.take(rows)
    if engine.resident:
        return engine.run(("climb", grid), Packed.join(state, geometry), group.resident, rows, passes)
    trial = state.tree.trial
    sums = [_evaluate(engine, group, stack, rows, trial, grid) for stack in range(len(group.counts))]
    return engine.run(("update", 0), Packed.join(state, geometry, *sums))


def climb_pixels(
    engine: Engine,
    group: Group,
    rows: Int[np.ndarray, " rows"],
    start: Parameters,
    held: Bool[np.ndarray, "rows stacks"] | None = None,
) -> Fit:
    """Fit some pixels of a group from a start each. With one stack, a pixel without peaks is given up."""
    start, joint = _usable(start), len(group.windows) > 1
    first: Any = initial_state(start, np.zeros(start.exposure.shape, bool) if held is None else held)  # type: ignore[arg-type]
    everyone = now = Packed.of(first)
    active, grids = np.arange(len(rows)), np.zeros(len(rows), int)
    made = 0
    while len(active):
        passes = max(made, 2) if engine.resident else 1
        if joint:
            grids = np.maximum(grids, np.searchsorted(_LIMITS[:-1], read_noise(now.tree.trial)))
        if grids.any():
            for grid in np.unique(grids):
                some = np.flatnonzero(grids == grid)
                now.columns[:, some] = _round(
                    engine, group, rows[active[some]], now.take(some), int(grid), passes
                ).columns
        else:
            now = _round(engine, group, rows[active], now, 0, passes)
        made += passes

        fit: Any = now.tree.fit
        outgrown = read_noise(fit.parameters) > _LIMITS[grids]
        going = ~fit.converged & np.isfinite(fit.log_likelihood)
        if not joint:
            going &= ~outgrown & (peak_strength(fit) > _HOPELESS_STRENGTH)
        elif outgrown.any():  # start afresh on a wider grid
            again = initial_state(take(fit.parameters, outgrown), now.tree.held[outgrown])
            again.fit.iterations[:] = fit.iterations[outgrown]
            now.columns[:, outgrown] = Packed.of(again).columns
            going |= outgrown
        going &= made < group.patience[rows[active]]
        if going.all():
            continue
        if len(active) == len(rows):
            everyone = now
        else:
            everyone.columns[:, active] = now.columns
        active, grids, now = active[going], grids[going], now.take(np.flatnonzero(going))
    state: State = everyone.tree
    return state.fit
