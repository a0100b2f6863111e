"""Many sums over the same bins, in one loop."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def add_up(terms: Sequence[Float[Array, " bins"]]) -> Float[Array, " terms"]:
    """The sum of each term. As one reduction, what the terms share is computed once and never stored."""
    zeros = (jnp.zeros((), terms[0].dtype),) * len(terms)
    return jnp.stack(jax.lax.reduce(tuple(terms), zeros, lambda a, b: tuple(map(jnp.add, a, b)), (0,)))
