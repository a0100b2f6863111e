"""What the sensor's own pixels say of its gain and bias.

These distributions only guide the search and choose among a pixel's own local maxima. No value is moved
toward them.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from pchem_jax.pipeline.kernels.spectrum import Guide

FEWEST_PIXELS = 8

_GAIN_DEPTH = 9.0  # log-likelihood by which a peak elsewhere must beat one at the sensor's gain
_BANDWIDTH = 0.2  # e-
_CELLS = 20  # a electron
_REACH = 400  # e- either side of the median bias
_ROUNDS = 120


def robust_spread(values: Float[np.ndarray, " n"]) -> float:
    """The standard deviation that the median absolute deviation implies."""
    return 1.4826 * float(np.median(np.abs(values - np.median(values))))


def coarsely(value: float, step: float = 0.05) -> float:
    """A value rounded in its logarithm, so that a change in one pixel seldom moves it at all."""
    return float(np.exp(step * np.rint(np.log(value) / step)))


@dataclass(frozen=True)
class BiasPrior:
    """The density of biases, per electron, on a grid in DN; ``floor`` is its flat tail."""

    first: float
    cell: float
    density: Float[np.ndarray, " cells"]
    floor: float
    typical: float  # the density at a typical pixel

    def at(self, bias: Float[np.ndarray, " *pixels"]) -> Float[np.ndarray, " *pixels"]:
        index = np.nan_to_num((bias - self.first) / self.cell).clip(0, len(self.density) - 1)
        found: np.ndarray = self.density[np.rint(index).astype(int)] + self.floor
        return found


@dataclass(frozen=True)
class Pool:
    """All that a pixel's fit takes from the rest of the sensor; empty for a pixel on its own."""

    gain: float | None = None
    gain_width: float = 1.0  # of its logarithm
    bias: BiasPrior | None = None
    read_noise: float | None = None  # the median
    poisson_in_doubt: bool = False  # the sensor strays from the model enough to hide the zero peak

    def guide(self, unit: Float[np.ndarray, " pixels"]) -> Guide:
        """The search's guide for pixels whose bins are ``unit`` DN wide."""
        ones = np.ones(len(unit), np.float32)
        gain = (unit * self.gain).clip(1e-9, 1e9) if self.gain else ones
        return Guide(gain, ones * self.gain_width, ones * (_GAIN_DEPTH if self.gain else 0))  # type: ignore[arg-type]

    def log_prior_of_gain(self, gain: Float[np.ndarray, " pixels"]) -> Float[np.ndarray, " pixels"]:
        if not self.gain:
            return np.zeros(len(gain))
        return np.maximum(
            -0.5 * (np.log(np.abs(gain) / self.gain + 1e-30) / self.gain_width) ** 2, -_GAIN_DEPTH
        )

    def expects(self, gain: Float[np.ndarray, " pixels"]) -> np.ndarray:
        """Whether a gain lies where a sensor with a well-defined gain has its own."""
        return (self.log_prior_of_gain(gain) > -6) & (self.gain is not None and self.gain_width < 0.15)


def gain_distribution(gains: Float[np.ndarray, " pixels"]) -> tuple[float, float]:
    """The centre and width in log gain, wide enough for a second population of a twentieth of the pixels."""
    logs = np.log(gains)
    centre = float(np.median(logs))
    width = max(1.3 * robust_spread(logs), np.quantile(np.abs(logs - centre), 0.96) / 2.5, 0.015)
    return coarsely(np.exp(centre), 0.004), coarsely(width, 0.2)


def learn_bias_prior(
    biases: Float[np.ndarray, "pixels zeros"], heights: Float[np.ndarray, "pixels zeros"], gain: float
) -> BiasPrior:
    """Find the distribution of biases from each pixel's candidate zero peaks and their log-likelihoods.

    This is EM again, with the zero peak as the hidden variable and a kernel density as the model, so it
    takes any shape. A bump of a pixel or two is cut off, lest a wrong pixel vouch for itself.
    """
    count = len(biases)
    likelihood = np.exp(heights - heights.max(1, keepdims=True))
    centre = float(np.median(biases[np.arange(count), heights.argmax(1)]))
    cells = np.rint((biases - centre) * gain * _CELLS)
    pixel, _ = found = np.nonzero((likelihood > 1e-7) & (np.abs(cells) < _REACH * _CELLS))
    cell, likelihood = cells[found].astype(int), likelihood[found]
    lowest = int(cell.min(initial=0)) - 2 * _CELLS
    cell -= lowest
    length = int(cell.max(initial=0)) + 2 * _CELLS

    kernel = np.exp(-0.5 * (np.arange(-_CELLS, _CELLS + 1) / (_BANDWIDTH * _CELLS)) ** 2)
    kernel *= _CELLS / (kernel.sum() * count)
    floor = max(1.5 / count * min(1, 130 / count), 2e-4)  # a large survey makes an unseen bias rarer
    density = np.ones(length)
    for _ in range(_ROUNDS):
        weights = likelihood * (density[cell] + floor)
        weights /= np.bincount(pixel, weights, count)[pixel]
        smooth = np.convolve(np.bincount(cell, weights, length), kernel, "same")
        density = np.maximum(smooth - 1.5 * kernel.max(), 0)
    step = 1 / (gain * _CELLS)
    typical = float((weights * density[cell]).sum() / count)
    return BiasPrior(centre + lowest * step, step, density, floor, typical)
