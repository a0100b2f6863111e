"""Binning on the device."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Integer


def add_samples(
    counts: Float[Array, " bins"],
    samples: Integer[Array, " frames"],
    used: Int[Array, ""],
    window: Int[Array, " 3"],
) -> Float[Array, " bins"]:
    """Add the first ``used`` samples to a histogram; those outside it are dropped.

    ``window`` holds the first bin's lower edge, the bins' width and their number. The arithmetic is in
    integers, so every device gives the same counts.
    """
    edge, width, size = window
    index = (samples.astype(jnp.int32) - edge) // width
    inside = (index >= 0) & (index < size) & (jnp.arange(samples.shape[0]) < used)
    return counts.at[jnp.where(inside, index, counts.shape[0])].add(1.0, mode="drop")
