"""A histogram's Fourier transform, and its second peak, which lies near the gain (the paper's section IV)."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from pchem_jax.kernels.model import Histogram, Scalar
from pchem_jax.kernels.moments import Moments

TWO_PI_SQUARED = 2 * math.pi**2


class Spectrum(NamedTuple):
    transform: Complex[Array, " frequencies"]  # of the normalised histogram, about its first bin
    power: Float[Array, " frequencies"]
    spacing: Scalar  # of the frequencies, cycles per DN
    centre: Scalar  # the mean, from the first bin

    @property
    def frequencies(self) -> Float[Array, " frequencies"]:
        return self.spacing * jnp.arange(self.power.shape[0], dtype=self.power.dtype)


class Guide(NamedTuple):
    """Where to look for the gain: a bell in log gain, with flat tails ``depth`` below its top."""

    gain: Scalar
    width: Scalar
    depth: Scalar

    def log_prior(self, gain: Float[Array, " *gains"]) -> Float[Array, " *gains"]:
        return jnp.maximum(-0.5 * (jnp.log(gain / self.gain) / self.width) ** 2, -self.depth)


class Comb(NamedTuple):
    """The peaks' spacing, width and place, which leave open which of them is zero."""

    gain: Scalar
    noise_variance: Scalar  # e-^2
    phase: Scalar  # the exposure modulo one electron
    strength: Scalar  # power at the gain, in units of the counting noise


def spectrum(histogram: Histogram, stack: Moments) -> Spectrum:
    size = 2 ** math.ceil(math.log2(histogram.counts.shape[0]))
    transform = jnp.fft.rfft(histogram.counts, size) * (1 / stack.samples)
    power = transform.real**2 + transform.imag**2 + 1e-12
    return Spectrum(transform, power, 1 / (size * histogram.width), stack.mean - histogram.origin)


def invert_peak(
    frequency: Float[Array, " *peaks"], log_magnitude: Float[Array, " *peaks"], variance: Scalar
) -> tuple[Float[Array, " *peaks"], Float[Array, " *peaks"]]:
    """The paper's closed form: gain and noise variance (e-^2) from a second peak's place and height."""
    exposure = frequency**2 * variance - log_magnitude / TWO_PI_SQUARED
    gain = exposure / (frequency * variance)
    return gain, variance * gain**2 - exposure


def _around(found: Spectrum, position: Scalar) -> tuple[Scalar, Float[Array, " 3"], Float[Array, " 3"]]:
    """The grid point nearest a position, with log magnitude and phase (in turns) at it and either side."""
    index = jnp.clip(jnp.round(position), 1, found.power.shape[0] - 2)
    near = index + jnp.arange(-1.0, 2.0)
    points = found.transform[near.astype(int)]
    turns = jnp.angle(points) / (2 * math.pi) + near * found.spacing * found.centre
    return index, jnp.log(jnp.abs(points) + 1e-6), turns - jnp.round(turns - turns[1])


def _parabola(points: Float[Array, " 3"], offset: Scalar) -> Scalar:
    left, middle, right = points
    return middle + 0.5 * offset * (right - left + offset * (right + left - 2 * middle))


def comb_at(found: Spectrum, stack: Moments, gain: Scalar) -> Comb:
    """Read the transform at a given gain, where its log is ``2 pi i exposure - 2 pi^2 read_noise^2``."""
    index, log_magnitude, turns = _around(found, gain / found.spacing)
    offset = jnp.clip(gain / found.spacing - index, -1, 1)
    height = jnp.minimum(_parabola(log_magnitude, offset), -1e-3)
    return Comb(gain, -height / TWO_PI_SQUARED, _parabola(turns, offset), stack.samples * jnp.exp(2 * height))


def _first_maximum(scores: Float[Array, " n"]) -> tuple[Scalar, Bool[Array, ""]]:
    """The argmax, and whether it is finite, from two reductions that vectorise on a CPU."""
    top, places = scores.max(), jnp.arange(scores.shape[0], dtype=scores.dtype)
    return -jnp.where(scores == top, -places, -places[-1]).max(), top > -jnp.inf


def second_peak(found: Spectrum, stack: Moments, guides: tuple[Guide, ...] = ()) -> Comb:
    """The comb given by the likeliest local maximum of the magnitude; its strength is zero without one."""
    power, frequencies = found.power[1:-1], found.frequencies[1:-1]
    is_peak = (power > found.power[:-2]) & (power >= found.power[2:])
    # Below this frequency lies the zero-frequency lobe; above the other, a peak has under 2.2 bins.
    is_peak &= (frequencies**2 * stack.variance > 0.03) & (frequencies < 0.91 * frequencies[-1])
    # A peak's power is its log-likelihood ratio. The tilt prefers a peak to its equally tall harmonics.
    score = stack.samples * power * (1 - 0.6 * power * frequencies / frequencies[-1])
    if guides:
        gains, _ = invert_peak(frequencies, 0.5 * jnp.log(power), stack.variance)
        score = score + sum(guide.log_prior(gains) for guide in guides)
    best, exists = _first_maximum(jnp.where(is_peak, score, -jnp.inf))

    index, log_magnitude, turns = _around(found, best + 1)
    left, middle, right = log_magnitude
    offset = jnp.clip(0.5 * (right - left) / jnp.maximum(2 * middle - left - right, 1e-9), -0.5, 0.5)
    height = jnp.minimum(_parabola(log_magnitude, offset), -1e-3)
    gain, noise_variance = invert_peak((index + offset) * found.spacing, height, stack.variance)
    strength = jnp.where(exists, stack.samples * jnp.exp(2 * height), 0.0)
    return Comb(gain, noise_variance, _parabola(turns, offset), strength)
