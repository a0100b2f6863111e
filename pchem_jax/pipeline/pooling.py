"""Learning the sensor's distributions of gain, bias and read noise from the survey's fits."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, UInt16

from pchem_jax.pipeline.kernels.zero_peak import shift
from pchem_jax.parameters import Parameters
from pchem_jax.pipeline import judging, priors
from pchem_jax.pipeline.binning import Group
from pchem_jax.pipeline.fitting import Outcome
from pchem_jax.pipeline.packing import take
from pchem_jax.pipeline.priors import FEWEST_PIXELS, Pool
from pchem_jax.status import Status

_CROWD_WIDTH = 0.05  # in log gain


class Sighting(NamedTuple):
    """The surveyed pixels' fits, in DN and in the order of the pixels."""

    parameters: Parameters
    status: UInt16[np.ndarray, " pixels"]
    peaks: Bool[np.ndarray, " pixels"]
    biases: Float[np.ndarray, "pixels zeros"]  # of the candidate zero peaks
    heights: Float[np.ndarray, "pixels zeros"]
    skew: Float[np.ndarray, " pixels"]  # the third cumulant beyond Poisson's, in its standard errors

    @property
    def read_noise(self) -> Float[np.ndarray, " pixels"]:
        noise: np.ndarray = self.parameters.sigma * self.parameters.gain
        return noise

    def strays(self) -> bool:
        """Whether the histograms' skew is not Poisson's, over the sensor and far beyond chance."""
        skew = self.skew[self.peaks]
        return len(skew) > 0 and abs(float(np.median(skew))) > 0.7 + 5 / np.sqrt(len(skew))


def sight(groups: list[Group], outcomes: list[Outcome]) -> Sighting:
    most = max(outcome.zeros.biases.shape[1] for outcome in outcomes)
    parts = []
    for group, outcome in zip(groups, outcomes, strict=True):
        fit: Any = outcome.fit
        zeros, parameters = outcome.zeros, group.in_dn(fit.parameters)
        biases, heights = np.repeat(parameters.bias[:, None], most, 1), np.full((len(group), most), -np.inf)
        heights[:, 0] = 0
        biases[zeros.rows, : zeros.biases.shape[1]], heights[zeros.rows, : zeros.biases.shape[1]] = (
            zeros.biases,
            zeros.heights,
        )
        skew = (judging.moment_residuals(fit)[1] * np.sqrt(fit.shape.kept))[:, 0]
        parts.append(Sighting(parameters, outcome.status, outcome.peaks, biases, heights, skew))
    order = np.argsort(np.concatenate([group.pixels for group in groups]))
    seen: Sighting = take(jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts), order)
    return seen


def _crowd(gains: Float[np.ndarray, " pixels"]) -> Float[np.ndarray, " crowd"]:
    """The gains that cluster. Peaks too faint to believe in one pixel still agree over many."""
    logs = np.sort(np.log(gains))

    def within(centres: np.ndarray) -> np.ndarray:
        return np.searchsorted(logs, centres + _CROWD_WIDTH) - np.searchsorted(logs, centres - _CROWD_WIDTH)

    inside = within(logs)
    beside = np.maximum(within(logs - 3 * _CROWD_WIDTH), within(logs + 3 * _CROWD_WIDTH))
    contrast = (inside - 1.5 * beside) / np.sqrt(inside + beside + 1)
    if not len(logs) or contrast.max() < 3.5:
        return gains[:0]
    return np.exp(logs[np.abs(logs - logs[contrast.argmax()]) < 1.5 * _CROWD_WIDTH])


def _sound(seen: Sighting) -> Bool[np.ndarray, " pixels"]:
    return seen.status & ~np.uint16(Status.ZERO_PEAK_AMBIGUOUS) == 0


def learn_gain(seen: Sighting) -> Pool:
    """A pool that knows only where to look for the gain, or an empty one."""
    gain, sound = seen.parameters.gain, _sound(seen)
    gains = gain[sound & seen.peaks]
    if len(gains) < max(FEWEST_PIXELS, 0.1 * len(gain)):
        gains = gain[sound] if sound.mean() > 0.3 else _crowd(gain[np.isfinite(gain) & (gain > 0)])
    if len(gains) < FEWEST_PIXELS:
        return Pool()
    return Pool(*priors.gain_distribution(gains))


def learn_pool(seen: Sighting) -> tuple[Pool, Sighting]:
    """The whole pool, and the sighting with each pixel on the zero peak that the pool favours."""
    pool, sound = learn_gain(seen), _sound(seen)
    if pool.gain is None:
        return pool, seen
    noise = (
        priors.coarsely(float(np.median(seen.read_noise[sound]))) if sound.sum() >= FEWEST_PIXELS else None
    )
    rows = np.flatnonzero(seen.peaks & (seen.status & (Status.SATURATED | Status.CLIPPED) == 0))
    prior = (
        priors.learn_bias_prior(seen.biases[rows], seen.heights[rows], pool.gain)
        if len(rows) >= FEWEST_PIXELS
        else None
    )
    if prior is not None:
        best = seen.biases[rows, (seen.heights[rows] + np.log(prior.at(seen.biases[rows]))).argmax(1)]
        peaks = np.zeros(len(sound))
        peaks[rows] = np.rint((seen.parameters.bias[rows] - best) * seen.parameters.gain[rows])
        seen = seen._replace(parameters=shift(seen.parameters, peaks))
    return Pool(pool.gain, pool.gain_width, prior, noise), seen
