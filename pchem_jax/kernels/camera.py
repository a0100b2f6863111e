"""What the camera model adds to the paper's: a bend, counts that are not quite Poisson, and telegraph noise.

Peak k lies at ``k + bend * shape(k)`` electrons. The electrons are Conway-Maxwell-Poisson, written as

    log P(k) = sharpness * log Poisson(k; centre) + tilt * (k - centre) - log_total

which is linear in its two parameters and loses nothing in float32. Telegraph noise shifts a frame by
``-step``, 0 or ``+step``.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, Real

from pchem_jax.kernels import fused
from pchem_jax.kernels.model import MIN_EXPOSURE, Scalar, likeliest_electrons, log_poisson, memberships
from pchem_jax.parameters import Camera, Parameters

SHARPNESS = (0.15, 4.0)
"""Its range. The dispersion is about its inverse."""

_POINTS = 32
_ROUNDS = 8
_NEIGHBOURS = 7
_PEAKLESS = 1.4  # e- of noise, beyond which the neighbours do not reach


class Electrons(NamedTuple):
    """One stack's distribution of electrons."""

    centre: Scalar  # near the mean, and at least 1
    tilt: Scalar
    sharpness: Scalar  # 1 for Poisson

    @classmethod
    def poisson(cls, exposure: Float[Array, " *stacks"]) -> "Electrons":
        centre = jnp.maximum(exposure, 1.0)
        return cls(centre, jnp.log(jnp.maximum(exposure, MIN_EXPOSURE) / centre), jnp.ones_like(centre))


class Totals(NamedTuple):
    """The sums over a distribution of electrons that a pass needs."""

    log_total: Scalar
    mean: Scalar
    poisson: Scalar  # the mean of what the sharpness multiplies


class Tally(NamedTuple):
    """A distribution of electrons, summed on a grid that spans it."""

    k: Float[Array, " points"]
    weights: Float[Array, " points"]  # add up to 1
    log_total: Scalar
    mean: Scalar
    variance: Scalar
    poisson: Float[Array, " points"]  # log Poisson(k; centre), which the sharpness multiplies


def _on_grid(electrons: Electrons) -> tuple[tuple[Float[Array, " points"], ...], Scalar]:
    """k, its log Poisson and its weight; and the log of the unit of the weights.

    Where the weights vary slowly the grid skips some k: the trapezoid rule loses nothing on a bell.
    """
    centre, tilt, sharpness = electrons
    mode = centre * jnp.exp(jnp.minimum(tilt / sharpness, 3.0))
    stride = jnp.ceil(jnp.sqrt(mode / sharpness) / 2.6 + 1e-3)
    first = jnp.maximum(jnp.round(mode) - 14 * stride, 0.0)
    k = first + stride * jnp.arange(_POINTS, dtype=centre.dtype)
    poisson, top = log_poisson(k, centre), sharpness * (mode - centre) - tilt * centre
    return (k, poisson, fused.exp(sharpness * poisson + tilt * (k - centre) - top)), top + jnp.log(stride)


def totals(electrons: Electrons) -> Totals:
    (k, poisson, weights), unit = _on_grid(electrons)
    total, first, second = fused.add_up([weights, weights * k, weights * poisson])
    return Totals(unit + jnp.log(total), first / total, second / total)


def tally(electrons: Electrons) -> Tally:
    (k, poisson, weights), unit = _on_grid(electrons)
    total = weights.sum()
    weights = weights / total
    mean = (weights * k).sum()
    return Tally(k, weights, unit + jnp.log(total), mean, (weights * (k - mean) ** 2).sum(), poisson)


def electrons_with(exposure: Float[ArrayLike, ""], dispersion: Float[ArrayLike, ""]) -> Electrons:
    """The distribution with a given mean, and variance over mean, by Newton's method."""
    mean, ratio = jnp.maximum(jnp.asarray(exposure, float), MIN_EXPOSURE), jnp.asarray(dispersion, float)

    def improve(_: Int[Array, ""], now: Electrons) -> Electrons:
        found = tally(now)
        apart, poisson = found.k - found.mean, found.poisson - (found.weights * found.poisson).sum()
        a, b = found.variance, (found.weights * apart * poisson).sum()
        c, d = (found.weights * apart**3).sum(), (found.weights * apart**2 * poisson).sum()
        first, second = mean - found.mean, ratio * mean - found.variance
        change = jnp.nan_to_num((a * second - c * first) / jnp.minimum(a * d - b * c, -1e-9 * a * a))
        change = jnp.clip(change, -0.5 * now.sharpness, 0.5 * now.sharpness) * (mean > 0.01)
        sharpness = jnp.clip(now.sharpness + change, *SHARPNESS)
        tilt = now.tilt + jnp.clip((first - b * (sharpness - now.sharpness)) / a, -1, 1)
        return Electrons(now.centre, tilt, sharpness)

    start = Electrons.poisson(mean)
    start = start._replace(sharpness=jnp.where(mean > 1, jnp.clip(1 / ratio, *SHARPNESS), 1.0))
    solved: Electrons = jax.lax.fori_loop(0, _ROUNDS, improve, start)
    return solved


def log_weights(
    k: Float[Array, " *k"], exposure: Float[ArrayLike, ""], dispersion: Float[ArrayLike, ""]
) -> Float[Array, " *k"]:
    """``log P(k)`` for electrons of mean ``exposure`` and variance ``dispersion * exposure``."""
    electrons = electrons_with(exposure, dispersion)
    centre, tilt, sharpness = electrons
    found = sharpness * log_poisson(k, centre) + tilt * (k - centre) - totals(electrons).log_total
    return jnp.where(dispersion == 1, log_poisson(k, jnp.maximum(exposure, MIN_EXPOSURE)), found)


def peak_places(k: Float[Array, " *k"], camera: Camera) -> Float[Array, " *k"]:
    """Where k electrons lie, in electrons of the even spacing above the zero peak."""
    shape = jnp.asarray(camera.bend_shape, float)
    places: Array = k + camera.bend * shape[jnp.clip(k, 0, shape.shape[0] - 1).astype(int)]
    return places


def telegraph_levels(camera: Camera) -> tuple[Float[Array, " 3"], Float[Array, " 3"]]:
    """The three offsets, in electrons, and the share of the frames at each."""
    share, balance = camera.telegraph_share, camera.telegraph_balance
    weights = jnp.stack([share * (1 - balance) / 2, 1 - share, share * (1 + balance) / 2])
    return camera.telegraph_step * jnp.arange(-1.0, 2.0), weights


@jax.jit
def camera_density(
    values: Real[ArrayLike, " *values"], parameters: Parameters, camera: Camera
) -> Float[Array, " *values"]:
    """The camera model's density, per DN. Far above the noise at which peaks show, it is the paper's."""
    exposure, gain, bias, sigma = (jnp.asarray(value, float) for value in parameters)
    offsets, shares = telegraph_levels(camera)
    noise = sigma * gain
    signal = jnp.add.outer(-offsets, (jnp.asarray(values, float) - bias) * gain)

    def with_peaks() -> Float[Array, "3 *values"]:
        centre = likeliest_electrons(signal, jnp.maximum(exposure, MIN_EXPOSURE), noise**2)
        k = jnp.add.outer(jnp.arange(-_NEIGHBOURS, _NEIGHBOURS + 1.0), centre)
        logs = fused.stored(log_weights(jnp.maximum(k, 0), exposure, camera.dispersion))
        logs = logs - 0.5 * ((signal - fused.stored(peak_places(k, camera))) / noise) ** 2
        return fused.stored(jnp.where(k >= 0, fused.exp(logs), 0)).sum(0) / (sigma * jnp.sqrt(2 * jnp.pi))

    def without() -> Float[Array, "3 *values"]:
        return memberships(signal, Parameters(exposure, 1.0, 0.0, noise)).density * gain

    levels: Array = jax.lax.cond(noise < _PEAKLESS, with_peaks, without)
    return (jnp.moveaxis(levels, 0, -1) * shares).sum(-1)
