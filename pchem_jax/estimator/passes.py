"""A pass over a pixel's histograms: sums over the pieces that they fill.

Under ``vmap`` the pieces of all pixels and stacks go through one dense list, so a pixel costs what its own
histograms need, however long its neighbours' are.
"""

import functools
from collections.abc import Callable
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float, Int, PyTree

from pchem_jax.estimator.gathering import Rows, densely, picker, with_axis
from pchem_jax.estimator.histograms import Bins, Pixel
from pchem_jax.estimator.windows import PIECE
from pchem_jax.kernels.model import Histogram

Given = TypeVar("Given")
Sums: TypeAlias = Callable[[Given, Histogram], Float[Array, " sums"]]

_SHORT = 48  # bins, which hold a dark stack or the last few of another


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _over_pieces(
    sums: Sums[Given],
    count: int,
    lanes: int,
    short: bool,
    table: Float[Array, "tables stacks pieces rows bins"],
    each: tuple[Int[Array, "pixels stacks"], Bins, Given],
) -> Float[Array, "pixels stacks sums"]:
    """``each`` begins with the row in the table, which all pixels share unless each has its own."""
    pixels, stacks = each[0].shape
    each = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), each)
    pick, filled = picker(each, jax.tree.map(lambda _: True, each)), each[1].filled.astype(jnp.int32)
    whole = (filled + (PIECE - 1 - short * _SHORT)) // PIECE

    def add(total: Array, wanted: Array, piece: Callable[[Rows], Array], length: int) -> Array:
        def of_rows(rows: Rows) -> Float[Array, "lanes sums"]:
            (row, bins, given), at = pick(rows), piece(rows)
            own = rows if len(table) > 1 else rows % stacks
            counts = table.reshape(-1, PIECE)[(own * table.shape[2] + at) * table.shape[3] + row, :length]
            origin = bins.origin + bins.width * (at * PIECE)
            return jax.vmap(sums)(given, Histogram(counts, origin, bins.width, bins.blur, bins.total))

        return jnp.where(wanted[:, None], total + densely(wanted, of_rows, count, lanes), total)

    total: Array = jax.lax.fori_loop(
        0,
        whole.max(),
        lambda at, total: add(total, at < whole, lambda _: at, PIECE),
        jnp.zeros((pixels * stacks, count), jnp.float32),
    )
    if short:
        total = add(total, filled > whole * PIECE, lambda rows: whole[rows], _SHORT)
    return total.reshape(pixels, stacks, count)


def over_bins(
    wanted: Bool[Array, ""], pixel: Pixel, sums: Sums[Given], count: int, each: Given, *, rare: bool = False
) -> Float[Array, "stacks sums"]:
    """Add up the ``count`` values of ``sums(given, piece)`` over each stack's pieces; zeros unless wanted.

    ``each`` has what is given for each stack. ``sums`` is a plain function, not a closure. A ``rare`` pass
    takes few pieces at a time, and is not compiled a second time for short ones.
    """
    lanes = pixel.lanes.rare if rare else pixel.lanes.pieces
    run = functools.partial(_over_pieces, sums, count, lanes, pixel.stacks > 1 and not rare)

    @custom_vmap
    def alone(table: Array, each: PyTree) -> Float[Array, "stacks sums"]:
        found: Array = run(table[None], jax.tree.map(lambda leaf: leaf[None], each))[0]
        return found

    @alone.def_vmap
    def together(size: int, batched: list[PyTree[bool]], table: Array, each: PyTree) -> tuple[Array, bool]:
        with jax.enable_x64(False):
            return run(table if batched[0] else table[None], with_axis(each, batched[1], size)), True

    bins = pixel.bins._replace(filled=jnp.where(wanted, pixel.bins.filled, 0))
    found: Array = alone(pixel.table, (jnp.full(pixel.stacks, pixel.row), bins, each))
    return found


def for_each_stack(pixel: Pixel, shared: Given) -> Given:
    found: Given = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (pixel.stacks, *leaf.shape)), shared)
    return found
