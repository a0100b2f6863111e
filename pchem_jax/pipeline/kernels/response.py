"""From a pixel's signal to the light that caused it, through the levels at which both are known.

Between the levels, log light is a monotone cubic (PCHIP) of log signal. Below the faintest, the power law
found there straightens into a line through the dark signal. Above the brightest, the tangent goes on.
Signals are electrons a frame above the dark signal, and pixels are the last axis of every array.
"""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Float

Levels: TypeAlias = Float[Array, "levels pixels"]
Values: TypeAlias = Float[Array, "*groups pixels"]

_STRAIGHT = 0.25  # the share of the faintest level's signal, below which the power law has straightened
_SURE = 5.0  # standard errors by which the brightest level must lie above the dark signal


class Curve(NamedTuple):
    """Levels rise. Every signal of a pixel is NaN if they do not."""

    light: Float[Array, " levels"]
    signals: Levels
    errors: Levels
    powers: Levels  # the slope of log light against log signal


def curve_through(light: Float[Array, " levels"], signals: Levels, errors: Levels) -> Curve:
    """A faintest level that is lost in its own error is put at that error."""
    seen = signals[-1] > _SURE * errors[-1]
    signals = signals.at[0].max(errors[0])
    signals = jnp.where(seen & (jnp.diff(signals, axis=0) > 0).all(0), signals, jnp.nan)
    widths = jnp.diff(jnp.log(signals), axis=0)
    slopes = jnp.diff(jnp.log(light))[:, None] / widths
    if len(light) < 3:
        powers = jnp.broadcast_to(slopes if len(slopes) else 1.0, signals.shape)
        return Curve(light, signals, errors, powers)

    def end(near: int, far: int) -> Float[Array, "1 pixels"]:
        slope = slopes[near] + (slopes[near] - slopes[far]) * widths[near] / (widths[near] + widths[far])
        return jnp.maximum(slope, slopes[near] / 2)[None]

    left, right = 2 * widths[1:] + widths[:-1], widths[1:] + 2 * widths[:-1]
    inner = (left + right) / (left / slopes[:-1] + right / slopes[1:])
    return Curve(light, signals, errors, jnp.concatenate([end(0, 1), inner, end(-1, -2)]))


def light_at(signal: Values, curve: Curve) -> tuple[Values, Values]:
    """The light, and the doubt that the curve's shape leaves: half of what it adds to a simpler curve."""
    light, signals, _, powers = curve
    ratio = signal / signals[0]
    exponent = (1 - powers[0]) * (1 + _STRAIGHT)
    found = light[0] * ratio * ((1 + _STRAIGHT) / (jnp.clip(ratio, 0, 1) + _STRAIGHT)) ** exponent
    simpler = light[0] * ratio

    if len(light) > 1:
        above = [signal >= level for level in signals[1:-1]][::-1]

        def ends(values: Levels) -> list[Values]:
            """Of the interval that holds the signal."""
            parts = (values[:-1], values[1:])
            return [jnp.select(above, list(part[:0:-1]), part[0]) if above else part[0] for part in parts]

        (x0, x1), (y0, y1), (p0, p1) = map(ends, (jnp.log(signals), jnp.log(light)[:, None], powers))
        width, rise = x1 - x0, y1 - y0
        t = jnp.clip((jnp.log(jnp.maximum(signal, signals[0])) - x0) / width, 0, 1)
        bow = t * (1 - t) * ((1 - t) * (p0 * width - rise) - t * (p1 * width - rise))
        found = jnp.where(ratio > 1, jnp.exp(y0 + t * rise + bow), found)
        simpler = jnp.where(ratio > 1, jnp.exp(y0 + t * rise), simpler)

    ratio = signal / signals[-1]
    found = jnp.where(ratio > 1, light[-1] * (1 + powers[-1] * (ratio - 1)), found)
    return found, jnp.abs(found - jnp.where(ratio > 1, light[-1] * ratio, simpler)) / 2


def error_at(signal: Values, curve: Curve, dark_error: Float[Array, " pixels"]) -> Values:
    """The standard error of the curve's signal: a broken line through those of the levels."""
    found, last_signal, last_error = dark_error + 0 * signal, jnp.zeros_like(dark_error), dark_error
    for level, error in zip(curve.signals, curve.errors, strict=True):
        found += (error - last_error) * jnp.clip((signal - last_signal) / (level - last_signal), 0, 1)
        last_signal, last_error = level, error
    return found * jnp.maximum(signal / last_signal, 1)
