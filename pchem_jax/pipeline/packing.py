"""Trees of per-pixel values as one float32 matrix, so that a call moves one array."""

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np


class Layout(NamedTuple):
    """How a tree of one pixel's values lies in a column."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    truths: tuple[bool, ...]  # which leaves are boolean


@functools.cache
def _joined(layouts: tuple[Layout, ...]) -> Layout:
    structure = jax.tree_util.treedef_tuple([layout.structure for layout in layouts])
    shapes = tuple(shape for layout in layouts for shape in layout.shapes)
    return Layout(structure, shapes, tuple(truth for layout in layouts for truth in layout.truths))


class Packed(NamedTuple):
    """A tree whose leaves have a first axis of pixels. ``columns`` has shape (fields, pixels)."""

    layout: Layout
    columns: Any

    @classmethod
    def of(cls, tree: Any, xp: Any = np) -> "Packed":
        leaves, structure = jax.tree.flatten(tree)
        layout = Layout(
            structure,
            tuple(leaf.shape[1:] for leaf in leaves),
            tuple(leaf.dtype.kind == "b" for leaf in leaves),
        )
        return cls(
            layout,
            xp.concatenate([leaf.T if leaf.ndim > 1 else leaf[None] for leaf in leaves], dtype=np.float32),
        )

    @classmethod
    def join(cls, *parts: "Packed") -> "Packed":
        """The tuple of several trees."""
        return cls(
            _joined(tuple(part.layout for part in parts)), np.concatenate([part.columns for part in parts])
        )

    def take(self, pixels: np.ndarray) -> "Packed":
        return Packed(self.layout, self.columns.take(pixels, axis=1))

    @property
    def tree(self) -> Any:
        leaves, first = [], 0
        for shape, truth in zip(self.layout.shapes, self.layout.truths, strict=True):
            leaf = self.columns[first : first + shape[0]].T if shape else self.columns[first]
            leaves.append(leaf > 0 if truth else leaf)
            first += math.prod(shape)
        return jax.tree.unflatten(self.layout.structure, leaves)


def take(tree: Any, rows: Any) -> Any:
    """Some pixels of a tree of NumPy arrays."""
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def put(tree: Any, rows: Any, values: Any) -> None:
    for leaf, value in zip(jax.tree.leaves(tree), jax.tree.leaves(values), strict=True):
        leaf[rows] = value
