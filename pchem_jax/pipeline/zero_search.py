"""Choosing each pixel's zero peak: the best likelihood, times the sensor's distribution of biases.

The match between a stack's variance and its exposure predicts every candidate's likelihood for nothing.
Only candidates that could win, or come close, are then fitted.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from pchem_jax.pipeline.kernels.driver import Fit
from pchem_jax.pipeline.kernels.zero_peak import shift
from pchem_jax.pipeline.binning import Group
from pchem_jax.pipeline.climbing import climb_pixels, read_noise
from pchem_jax.pipeline.engine import Engine
from pchem_jax.pipeline.packing import put, take
from pchem_jax.pipeline.priors import BiasPrior

_MARGIN = 9.0  # a candidate predicted this far below the best is not fitted
_ROUNDS = 4
_FARTHEST = 48


class Zeros(NamedTuple):
    """The candidates for the zero peak, in columns, of the pixels that have more than one."""

    rows: Int[np.ndarray, " rows"]
    biases: Float[np.ndarray, "rows zeros"]  # DN
    heights: Float[np.ndarray, "rows zeros"]  # log-likelihood, fitted or predicted
    doubt: Float[np.ndarray, " pixels"]  # the chance that the chosen one is wrong


def _predicted(fit: Any, peaks: np.ndarray) -> Float[np.ndarray, "pixels zeros"]:
    """Each candidate's log-likelihood less the present one's, from the stacks' variances alone."""
    noise = read_noise(fit.parameters)[:, None] ** 2
    heights = np.zeros((len(noise), len(peaks)), np.float32)
    for stack in range(fit.parameters.exposure.shape[1]):
        present, seen = fit.parameters.exposure[:, stack, None], fit.shape.variance[:, stack, None]
        exposure = present + peaks
        variance = np.maximum(exposure, 0) + noise
        count = fit.shape.kept[:, stack, None] / (1 + 0.5 / np.maximum(seen, 0.5))
        change = np.log(variance / (present + noise)) + seen / variance - seen / (present + noise)
        heights += np.where(exposure > -0.3, -0.5 * count * change, -np.inf)
    return heights


def _biases(group: Group, rows: np.ndarray, fit: Any, peaks: np.ndarray) -> Float[np.ndarray, "pixels zeros"]:
    _, gain, bias, _ = fit.parameters
    biases: np.ndarray = group.offset[rows, None] + group.unit[rows, None] * (
        bias[:, None] - peaks / gain[:, None]
    )
    return biases


def _plain(group: Group, fit: Any, rows: np.ndarray, prior: BiasPrior | None) -> Bool[np.ndarray, " rows"]:
    """Pixels whose two neighbouring candidates are far behind; those further out are then further behind."""
    needed = Fit(take(fit.parameters, rows), None, None, take(fit.shape, rows), None, None)  # type: ignore[arg-type]
    below, above = _predicted(needed, np.array([-1, 1], np.float32)).T
    if prior is None:
        plain: np.ndarray = np.maximum(below, above) < -_MARGIN
        return plain
    lower, own, upper = np.log(prior.at(_biases(group, rows, needed, np.array([-1, 0, 1], np.float32)))).T
    likeliest = np.log(prior.density.max() + prior.floor)
    plain = (np.maximum(below + lower, above + upper) - own < -_MARGIN) & (
        np.maximum(below, above) + likeliest - own < -2
    )
    return plain


def choose_zero(
    engine: Engine,
    group: Group,
    fit: Fit,
    searched: Bool[np.ndarray, " pixels"],
    prior: BiasPrior | None,
    *,
    move: bool,
) -> Zeros:
    """Weigh the zero peaks of the ``searched`` pixels, and with ``move`` put the best one in ``fit``."""
    rows = np.flatnonzero(searched)
    rows = rows[~_plain(group, fit, rows, prior)]
    first: Any = take(fit, rows)
    exposure, noise = first.parameters.exposure, read_noise(first.parameters)[:, None] ** 2
    spread = (exposure + noise + 0.5) * np.sqrt(2 / np.maximum(first.shape.kept, 1))
    reach = np.ceil((np.abs(first.shape.variance - noise - exposure) + 4 * spread).min(1) + 1).clip(
        2, _FARTHEST
    )
    middle = int(reach.max(initial=2))
    peaks = np.arange(-middle, middle + 1, dtype=np.float32)

    predicted = np.where(np.abs(peaks) <= reach[:, None], _predicted(first, peaks), -np.inf)
    heights = predicted.copy()
    fitted = np.zeros(heights.shape, bool)
    fitted[:, middle] = True
    biases = _biases(group, rows, first, peaks)
    log_prior = np.log(prior.at(biases)) if prior else np.zeros(heights.shape)
    best = np.full(len(rows), middle)
    open_ = np.arange(len(rows))
    for _ in range(_ROUNDS):
        scores = heights[open_] + log_prior[open_]
        top = scores[np.arange(len(open_)), best[open_], None]
        beside = np.abs(np.arange(len(peaks)) - best[open_, None]) == 1
        worth = ~fitted[open_] & (scores > np.where(beside, top - _MARGIN, top))
        some = worth.any(1)
        open_, columns = open_[some], np.where(worth, scores, -np.inf)[some].argmax(1)
        if not len(open_):
            break
        start = shift(take(first.parameters, open_), peaks[columns])
        other: Any = climb_pixels(engine, group, rows[open_], start)
        height = np.nan_to_num(
            other.log_likelihood - first.log_likelihood[open_], nan=-np.inf, neginf=-np.inf
        )
        # A fit that slid back to another peak says only that this one is no maximum.
        slid = np.abs(other.parameters.bias - start.bias) * start.gain > 0.5
        height[slid] = -np.inf
        # Candidates beyond this one are predicted from it.
        beyond = ~fitted[open_] & (peaks * np.sign(peaks[columns, None]) > np.abs(peaks[columns, None]))
        correction = height - predicted[open_, columns]
        heights[open_] = np.where(beyond, predicted[open_] + correction[:, None], heights[open_])
        heights[open_, columns], fitted[open_, columns] = height, True
        better = move & (height + log_prior[open_, columns] > top[some, 0])
        put(fit, rows[open_[better]], take(other, better))
        best[open_[better]] = columns[better]

    scores = heights + log_prior
    odds = np.exp(scores - scores.max(1, keepdims=True))
    doubt = np.zeros(len(group))
    doubt[rows] = 1 - odds[np.arange(len(rows)), best] / odds.sum(1)
    return Zeros(rows, biases, heights, doubt)
