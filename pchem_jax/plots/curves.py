"""The model's curves, from the kernels.

Values go in as electrons above the bias, which float32 holds at any scale, and in calls of one length, so
that each kernel compiles once.
"""

from collections.abc import Callable
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import Float, Int, Real

from pchem_jax.kernels import counting, model
from pchem_jax.kernels.em import e_step, m_step
from pchem_jax.kernels.starting_point import starting_point
from pchem_jax.parameters import Parameters
from pchem_jax.plots.binned import Binned

_LENGTH = 4096
_ITERATIONS = (5, 200)  # the fewest and the most
_SETTLED = 1e-3  # nats

_count, _log_poisson = jax.jit(counting.count), jax.jit(model.log_poisson)


def is_estimate(pixel: Parameters) -> bool:
    return bool(np.isfinite(pixel).all() and pixel.gain > 0 and pixel.sigma > 0 and pixel.exposure >= 0)


def _padded(values: Real[np.ndarray, " values"]) -> Float[np.ndarray, " padded"]:
    return np.pad(values, (0, -len(values) % _LENGTH)).astype(np.float32)


def _evaluate(kernel: Callable[..., Any], values: Real[np.ndarray, " values"], *others: Any) -> np.ndarray:
    batches = _padded(values).reshape(-1, _LENGTH)
    return np.concatenate([np.asarray(kernel(batch, *others)) for batch in batches])[: len(values)]


def _in_electrons(pixel: Parameters) -> Parameters:
    exposure = max(pixel.exposure, model.MIN_EXPOSURE)
    return Parameters(*np.array([exposure, 1, 0, pixel.sigma * pixel.gain], np.float32))


def density(values: Float[np.ndarray, " n"], pixel: Parameters) -> Float[np.ndarray, " n"]:
    found = _evaluate(model.density, (values - pixel.bias) * pixel.gain, _in_electrons(pixel))
    return found.astype(float) * pixel.gain


def magnitude(frequencies: Float[np.ndarray, " n"], pixel: Parameters) -> Float[np.ndarray, " n"]:
    return np.abs(_evaluate(model.fourier_transform, frequencies / pixel.gain, _in_electrons(pixel)))


def counted(values: Float[np.ndarray, " n"], pixel: Parameters) -> Int[np.ndarray, " n"]:
    exposure, _, _, read_noise = _in_electrons(pixel)
    return _evaluate(_count, (values - pixel.bias) * pixel.gain, exposure, read_noise)


def poisson(electrons: Real[np.ndarray, " n"], pixel: Parameters) -> Float[np.ndarray, " n"]:
    return np.exp(_evaluate(_log_poisson, electrons, _in_electrons(pixel).exposure).astype(float))


def log_likelihood(binned: Binned, pixel: Parameters) -> float:
    signal = (binned.centres - pixel.bias) * pixel.gain
    heights = _evaluate(model.log_density, signal, _in_electrons(pixel)).astype(float) + np.log(pixel.gain)
    return float(heights @ binned.counts)


def ascent(binned: Binned, method: Literal["auto", "paper"]) -> list[float]:
    """The log-likelihood at a starting point and after each step of plain EM; empty if there is no start."""
    values, counts = _padded(np.arange(len(binned.counts))), _padded(binned.counts)
    at = starting_point(values, counts, method=method)
    heights: list[float] = []
    while len(heights) <= _ITERATIONS[1]:
        exposure, gain, bias, sigma = map(float, at)
        width = binned.width
        pixel = Parameters(exposure, gain / width, binned.first + bias * width, sigma * width)
        if not is_estimate(pixel):
            break
        heights.append(log_likelihood(binned, pixel))
        if len(heights) > _ITERATIONS[0] and heights[-1] - heights[-2] < _SETTLED:
            break
        at = m_step(e_step(Parameters(*np.array(at, np.float32)), values, counts))
    return heights
