"""The compiled programs: a kernel of one pixel, vmapped over a block, looped over a batch.

Everything a pixel carries besides its histograms travels as one row of a float32 matrix, so a call moves
few arrays however many fields there are.
"""

import functools
import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from pchem_jax.kernels import counting
from pchem_jax.kernels.driver import climb
from pchem_jax.kernels.histogram import add_samples
from pchem_jax.kernels.model import Histogram, fourier_transform
from pchem_jax.kernels.paper_start import paper_start
from pchem_jax.kernels.start import find_starts
from pchem_jax.parameters import Parameters

# The pipeline's own threads keep the cores busy; XLA's would only split loops too short to gain by it.
CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}

KERNELS: dict[str, Callable[..., Any]] = {
    "starts": lambda guide, histograms, rounds: find_starts(histograms, guide, rounds),
    "paper": lambda _, histograms, __: paper_start(histograms[0]),
    "near": functools.partial(climb, half_width=2),
    "wide": functools.partial(climb, half_width=None),
}


@dataclass(frozen=True)
class Layout:
    """How a tree of one pixel's values lies in a row."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    truths: tuple[bool, ...]  # which leaves are boolean

    @classmethod
    def of(cls, tree: Any) -> "Layout":
        """The layout of a tree whose leaves have a first axis of pixels."""
        leaves, structure = jax.tree.flatten(tree)
        return cls(
            structure, tuple(leaf.shape[1:] for leaf in leaves), tuple(leaf.dtype == bool for leaf in leaves)
        )

    @property
    def width(self) -> int:
        return sum(map(math.prod, self.shapes))

    def unpack(self, columns: Any) -> Any:
        """The tree from a matrix of shape (fields, pixels)."""
        leaves, first = [], 0
        for shape, truth in zip(self.shapes, self.truths, strict=True):
            leaf = columns[first : first + shape[0]].T if shape else columns[first]
            leaves.append(leaf > 0 if truth else leaf)
            first += math.prod(shape)
        return jax.tree.unflatten(self.structure, leaves)


def pack(tree: Any, xp: Any = np) -> Any:
    """A matrix of shape (fields, pixels)."""
    return xp.concatenate([xp.atleast_2d(leaf.T) for leaf in jax.tree.leaves(tree)], dtype=np.float32)


class Program:
    """A kernel compiled for one batch size, block size and set of histogram lengths."""

    def __init__(self, kernel: str, layout: Layout, block: int, platform: str) -> None:
        self.kernel, self.layout, self.block = kernel, layout, block
        self.result: Layout | None = None  # known once traced
        self.function = jax.jit(self._run, compiler_options=CPU_OPTIONS if platform == "cpu" else None)
        self._first_call = threading.Lock()
        self._compiled = False

    def _one_block(self, columns: Array, counts: tuple[Array, ...], setting: Array) -> Array:
        def one_pixel(own: Any, geometry: Histogram, counts: tuple[Array, ...]) -> Any:
            histograms = tuple(
                Histogram(c, *(part[i] for part in geometry[1:])) for i, c in enumerate(counts)
            )
            return KERNELS[self.kernel](own, histograms, setting)

        found = jax.vmap(one_pixel)(*self.layout.unpack(columns), counts)
        self.result = Layout.of(found)
        packed: Array = pack(found, jnp)
        return packed

    def _run(
        self,
        columns: Float[Array, "fields batch"],
        counts: tuple[Float[Array, "batch _"], ...],
        control: Int[Array, " 2"],
    ) -> Float[Array, "results batch"]:
        """``control`` holds the number of pixels in use, and the kernel's one integer setting."""
        used, setting = control
        if columns.shape[1] == self.block:
            return self._one_block(columns, counts, setting)

        def inputs(index: Array | int) -> tuple[Any, ...]:
            part = functools.partial(
                jax.lax.dynamic_slice_in_dim, start_index=index * self.block, slice_size=self.block
            )
            return part(columns, axis=1), tuple(map(part, counts)), setting

        one_block = jax.jit(self._one_block)  # traced once, for its shape and for the loop
        fields = one_block.eval_shape(*inputs(0)).shape[0]
        results: Array = jax.lax.fori_loop(
            0,
            -(-used // self.block),
            lambda i, done: jax.lax.dynamic_update_slice_in_dim(
                done, one_block(*inputs(i)), i * self.block, 1
            ),
            jnp.zeros((fields, columns.shape[1]), jnp.float32),
        )
        return results

    def __call__(self, *arguments: Any) -> Array:
        """Run; while one thread compiles, the others wait rather than compile too."""
        with jax.enable_x64(False):
            if not self._compiled:
                with self._first_call:
                    results: Array = self.function(*arguments)
                    self._compiled = True
                    return results
            results = self.function(*arguments)
            return results


_PROGRAMS: dict[tuple[Any, ...], Program] = {}


def program(kernel: str, layout: Layout, block: int, shapes: tuple[Any, ...], device: jax.Device) -> Program:
    key = (kernel, layout, block, shapes, device)
    return _PROGRAMS.get(key) or _PROGRAMS.setdefault(key, Program(kernel, layout, block, device.platform))


@functools.partial(jax.jit, donate_argnums=0)
def bin_columns(
    counts: Float[Array, "batch bins"],
    frames: Int[Array, "frames pixels"],
    used: Int[Array, ""],
    columns: Int[Array, " batch"],
    windows: Int[Array, "batch 3"],
) -> Float[Array, "batch bins"]:
    return jax.vmap(add_samples, (0, 1, None, 0))(counts, frames[:, columns], used, windows)


@jax.jit
def gather_rows(
    counts: Float[Array, "pixels bins"], rows: Int[Array, " batch"]
) -> Float[Array, "batch bins"]:
    return counts[rows]


@jax.jit
def mean_transform(
    frequencies: Float[Array, " frequencies"], pixels: Parameters, weights: Float[Array, " pixels"]
) -> Complex[Array, " frequencies"]:
    return (jax.vmap(fourier_transform, (None, 0))(frequencies, pixels) * weights[:, None]).sum(0)


count_electrons = jax.jit(jax.vmap(counting.count, (1, 0, 0), 1))
error_rates = jax.jit(jax.vmap(counting.error_rate))
