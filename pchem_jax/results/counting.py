"""Turning raw frames into electrons, a bounded block at a time."""

import functools
from collections import deque
from collections.abc import Iterator
from typing import Literal, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Real

from pchem_jax.errors import InputError
from pchem_jax.files.readers import Stack
from pchem_jax.kernels import counting
from pchem_jax.parameters import Camera
from pchem_jax.results.frames import Scale
from pchem_jax.results.model import Fitted, fitted_model

Prior: TypeAlias = float | Float[np.ndarray, "rows columns"] | Literal["flat"] | None
PerPixel: TypeAlias = Float[np.ndarray | Array, " pixels"]
Counts: TypeAlias = Int[np.ndarray, "frames rows columns"]

_FLAT = -1.0
_BLOCK = 2**20  # samples counted at once, unless one frame has more
_BATCH = 2**8  # pixels whose error rates are worked out together
_AHEAD = 2  # blocks that the device works on while the host takes the last


class Pixels(NamedTuple):
    """The model of some pixels, without the bend's shape, which they share."""

    exposure: PerPixel
    read_noise: PerPixel
    camera: Camera

    @property
    def jumping(self) -> Bool[np.ndarray, " pixels"]:
        return np.asarray(self.camera.telegraph_step * self.camera.telegraph_share != 0)


def _prior(maps: Fitted, exposure: Prior) -> Float[np.ndarray, "rows columns"]:
    shape = maps["exposure"].shape
    if exposure is None:
        return maps["exposure"]
    if isinstance(exposure, str) and exposure == "flat":
        return np.broadcast_to(np.float32(_FLAT), shape)
    try:
        given = np.asarray(exposure, np.float32)
        spread = np.broadcast_to(given, shape)
    except (ValueError, TypeError):
        raise InputError(
            f"exposure must be 'flat', a number of electrons, or a map of shape {shape}."
        ) from None
    if (given < 0).any() or not np.isfinite(given).any():
        raise InputError(
            "exposure must be a number of electrons, zero or more. For no prior at all, give 'flat'."
        )
    return spread


def _pixels(maps: Fitted, exposure: Prior) -> tuple[Pixels, Float[np.ndarray, " peaks"]]:
    _, camera = fitted_model(maps)
    pixels = Pixels(_prior(maps, exposure), maps["read_noise"], camera._replace(bend_shape=None))
    # Without a bend its shape shrinks to the zero peak, and costs nothing.
    shape = camera.bend_shape if camera.bend.any() else camera.bend_shape[:1]
    return jax.tree.map(lambda part: np.asarray(part, np.float32).reshape(-1), pixels), shape.astype(
        np.float32
    )


def _with_shape(rule: counting.Rule, shape: Float[Array, " peaks"]) -> counting.Rule:
    return rule._replace(camera=rule.camera._replace(bend_shape=shape))


_rules = jax.jit(jax.vmap(counting.rule_for, (0, 0, 0, None)))


@functools.cache
def _prior_table() -> Float[np.ndarray, "2 exposures dispersions"]:
    return np.asarray(jax.jit(counting.prior_table)())


@functools.partial(jax.jit, static_argnames=("search", "jumps"))
def count_block(
    raw: Real[Array, "frames pixels"],
    bias: PerPixel,
    gain: PerPixel,
    rules: counting.Rule,
    shape: Float[Array, " peaks"],
    *,
    search: bool,
    jumps: bool,
) -> Int[Array, "frames pixels"]:
    def pixel(signal: Float[Array, " frames"], rule: counting.Rule) -> Int[Array, " frames"]:
        return counting.decide(signal, _with_shape(rule, shape), search=search, jumps=jumps)

    return jax.vmap(pixel, (1, 0), 1)((raw - bias) * gain, rules)


@functools.partial(jax.jit, static_argnames="jumps")
def error_rates(
    rules: counting.Rule, shape: Float[Array, " peaks"], *, jumps: bool
) -> Float[Array, " pixels"]:
    return jax.lax.map(
        lambda rule: counting.wrong_share(_with_shape(rule, shape), jumps=jumps), rules, batch_size=_BATCH
    )


def _rules_of(pixels: Pixels) -> counting.Rule:
    return jax.device_get(_rules(*pixels, None if (pixels.camera.dispersion == 1).all() else _prior_table()))


class Counter:
    """Counts frames of one type. The pixels' rules are sent to the device once.

    Every pixel goes through the rule that most need. The few that need another are then counted again.
    """

    @jax.enable_x64(False)
    def __init__(self, maps: Fitted, exposure: Prior, dtype: np.dtype) -> None:
        pixels, shape = _pixels(maps, exposure)
        rules = _rules_of(pixels)
        self._scale = Scale(maps["bias"].reshape(-1), maps["gain"].reshape(-1), dtype)
        kinds = np.asarray(counting.needs_search(rules)) + np.uint8(2) * pixels.jumping
        usual = int(np.bincount(kinds).argmax())
        places: dict[int, slice | Int[np.ndarray, " some"]] = {usual: slice(None)}
        for kind in range(4):
            if kind | usual != usual and (kinds == kind).any():
                places[kind] = np.flatnonzero(kinds == kind)
        self._parts = []
        for kind, where in places.items():
            chosen = jax.tree.map(lambda part, where=where: part[where], (*self._scale.for_device(), rules))
            program = functools.partial(count_block, search=bool(kind & 1), jumps=bool(kind & 2))
            self._parts.append((where, program, jax.device_put((*chosen, shape))))

    @jax.enable_x64(False)
    def _begin(self, raw: Real[np.ndarray, "_ rows columns"], frames: int) -> list[Array]:
        block = self._scale.block(raw, frames)
        return [
            program(block if isinstance(where, slice) else block.take(where, axis=1), *constants)
            for where, program, constants in self._parts
        ]

    def blocks(self, stack: Stack, into: Counts | None = None) -> Iterator[Counts]:
        """The stack's electrons, in order. With ``into`` the blocks are parts of that array."""
        frames, rows, columns = stack.shape
        at_once = min(max(_BLOCK // (rows * columns), 1), 1 << (frames - 1).bit_length())
        spans = [slice(first, min(first + at_once, frames)) for first in range(0, frames, at_once)]
        begun = deque(self._begin(stack.read(span), at_once) for span in spans[:_AHEAD])
        for index, span in enumerate(spans, _AHEAD):
            counts = (
                np.empty((span.stop - span.start, rows, columns), np.int32) if into is None else into[span]
            )
            for (where, *_), found in zip(self._parts, begun.popleft(), strict=True):
                counts.reshape(len(counts), -1)[:, where] = np.asarray(found)[: len(counts)]
            begun.extend(self._begin(stack.read(span), at_once) for span in spans[index : index + 1])
            yield counts


def count_stack(maps: Fitted, stack: Stack, exposure: Prior) -> Counts:
    counts = np.empty(stack.shape, np.int32)
    deque(Counter(maps, exposure, stack.dtype).blocks(stack, counts), maxlen=0)
    return counts


@jax.enable_x64(False)
def error_rate_map(maps: Fitted, exposure: Prior) -> Float[np.ndarray, "rows columns"]:
    pixels, shape = _pixels(maps, exposure)
    rules, jumping = _rules_of(pixels), pixels.jumping
    rates = np.empty(len(jumping), np.float32)
    for jumps in np.unique(jumping):
        where = np.flatnonzero(jumping == jumps)
        padded = np.resize(where, -(-len(where) // _BATCH) * _BATCH)
        chosen = jax.tree.map(lambda part, padded=padded: part[padded], rules)
        rates[where] = np.asarray(error_rates(chosen, shape, jumps=bool(jumps)))[: len(where)]
    return rates.reshape(maps["gain"].shape)
