"""Loops and branches of one pixel that stay cheap under ``vmap``.

A vmapped ``while_loop`` runs every pixel for as long as the slowest, and a vmapped ``cond`` runs both
branches for all. These two keep a stack of the unfinished pixels on the device instead, and work through it
in dense blocks. A pixel's result does not depend on which others share its block.
"""

import functools
import math
from collections.abc import Callable
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float, Int, PyTree

State = TypeVar("State")
Given = TypeVar("Given")

Step: TypeAlias = Callable[[Bool[Array, ""], State, Given], tuple[State, Bool[Array, ""] | None]]
"""``step(real, state, given)``. A spare lane is not ``real``, and should start no loops of its own."""

_LARGEST_PACKED = 512  # numbers a pixel; a larger array is gathered on its own


def _pack(leaves: list[Array], rows: int) -> Float[Array, "rows fields"]:
    """One row for each pixel, so that a single copy moves all of it."""
    columns = [leaf.reshape(rows, -1).astype(jnp.float32) for leaf in leaves]
    return jnp.concatenate(columns, 1) if columns else jnp.zeros((rows, 0), jnp.float32)


def _unpack(packed: Float[Array, "rows fields"], like: list[Array]) -> list[Array]:
    leaves, at = [], 0
    for leaf in like:
        size = math.prod(leaf.shape[1:])
        leaves.append(packed[:, at : at + size].reshape(-1, *leaf.shape[1:]).astype(leaf.dtype))
        at += size
    return leaves


def _push(
    stack: Int[Array, " pixels"], top: Int[Array, ""], rows: Int[Array, " n"], wanted: Bool[Array, " n"]
) -> tuple[Int[Array, " pixels"], Int[Array, ""]]:
    places = top + jnp.cumsum(wanted, dtype=jnp.int32)
    return stack.at[jnp.where(wanted, places - 1, len(stack))].set(rows, mode="drop"), places[-1]


def _in_blocks(
    step: Step[State, Given],
    lanes: int,
    size: int,
    batched: list[PyTree[bool]],
    going: Bool[Array, " pixels"],
    state: State,
    given: Given,
    cost: Float[Array, " pixels"] | None,
) -> tuple[State, PyTree[bool]]:
    """`repeat` for ``size`` pixels, ``lanes`` at a time."""
    going, state = jax.tree.map(
        lambda leaf, has_axis: leaf if has_axis else jnp.broadcast_to(leaf, (size, *leaf.shape)),
        (going, state),
        tuple(batched[:2]),
    )
    (states, state_form), (givens, given_form) = jax.tree.flatten(state), jax.tree.flatten(given)
    own = jax.tree.leaves(batched[2])
    small = [at for at, leaf in enumerate(givens) if own[at] and leaf.size <= size * _LARGEST_PACKED]
    constants = _pack([givens[at] for at in small], size)
    lanes = min(lanes, size)
    step_all = jax.vmap(step, (0, 0, jax.tree.unflatten(given_form, [0 if each else None for each in own])))

    def one_block(carried: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        packed, stack, top = carried
        places = top - 1 - jnp.arange(lanes, dtype=jnp.int32)
        rows = stack[jnp.maximum(places, 0)]  # spare lanes repeat a real pixel
        picked = dict(zip(small, _unpack(constants[rows], [givens[at] for at in small]), strict=True))
        leaves = [
            picked[at] if at in picked else leaf[rows] if own[at] else leaf for at, leaf in enumerate(givens)
        ]
        after, again = step_all(
            places >= 0,
            jax.tree.unflatten(state_form, _unpack(packed[rows], states)),
            jax.tree.unflatten(given_form, leaves),
        )
        packed = packed.at[jnp.where(places >= 0, rows, size)].set(
            _pack(jax.tree.leaves(after), lanes), mode="drop"
        )
        top = jnp.maximum(top - lanes, 0)
        return packed, *((stack, top) if again is None else _push(stack, top, rows, again & (places >= 0)))

    everyone = jnp.arange(size, dtype=jnp.int32)
    if cost is None:
        first = _pack(states, size), *_push(everyone, jnp.int32(0), everyone, going)
    else:
        order = (
            jnp.sort(jnp.where(going, jnp.minimum(cost, 254).astype(jnp.int32), 255) * size + everyone) % size
        )
        first = _pack(states, size), order, going.sum(dtype=jnp.int32)
    packed, _, _ = jax.lax.while_loop(lambda carried: carried[2] > 0, one_block, first)
    return jax.tree.unflatten(state_form, _unpack(packed, states)), jax.tree.map(lambda _: True, state)


def repeat(
    going: Bool[Array, ""],
    step: Step[State, Given],
    state: State,
    given: Given,
    lanes: int,
    cost: Float[Array, ""] | None = None,
) -> State:
    """``while going: state, going = step(True, state, given)``. ``step`` takes all its arrays as arguments.

    A block takes as long as its dearest pixel, so those of one ``cost``, a small number, go together.
    """
    step = jax.jit(step)  # so that it is traced once

    @custom_vmap
    def alone(going: Bool[Array, ""], state: State, given: Given, _: Array | None) -> State:
        def once_more(now: tuple[State, Bool[Array, ""]]) -> tuple[State, Bool[Array, ""]]:
            after, again = step(now[1], now[0], given)
            return after, ~now[1] if again is None else again

        return jax.lax.while_loop(lambda now: now[1], once_more, (state, going))[0]

    @alone.def_vmap
    def together(size: int, batched: list[PyTree[bool]], *arguments: PyTree) -> tuple[State, PyTree[bool]]:
        with jax.enable_x64(False):
            return _in_blocks(step, lanes, size, batched, *arguments)

    found: State = alone(going, state, given, cost)
    return found


@functools.cache
def _once(work: Callable[[Given], State]) -> Step[State, Given]:
    return lambda _real, _state, given: (work(given), None)


def when(
    wanted: Bool[Array, ""], work: Callable[[Given], State], given: Given, otherwise: State, lanes: int
) -> State:
    """``work(given) if wanted else otherwise``. ``work`` is a plain function, not a closure."""
    return repeat(wanted, _once(work), otherwise, given, lanes)
