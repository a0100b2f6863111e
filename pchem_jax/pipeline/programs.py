"""The compiled programs: a kernel of one pixel, vmapped over a block, looped over a batch."""

import functools
import math
import threading
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from pchem_jax.pipeline.kernels import counting, driver
from pchem_jax.pipeline.kernels.evaluation import evaluate
from pchem_jax.pipeline.kernels.histogram import add_samples
from pchem_jax.pipeline.kernels.model import Histogram, fourier_transform
from pchem_jax.pipeline.kernels.moments import clip, moments
from pchem_jax.pipeline.kernels.paper_start import paper_start
from pchem_jax.pipeline.kernels.start import find_starts
from pchem_jax.parameters import Parameters
from pchem_jax.pipeline.packing import Layout, Packed

GRIDS = ((0.53, 2), (1.4, 7), (math.inf, None))
"""The k-grids: the read noise, e-, up to which each serves, and its half-width."""

# The pipeline's own threads keep the cores busy; XLA's would only split loops too short to gain by it.
CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}

Kernel: TypeAlias = tuple[str, int]
"""A name in `KERNELS`, and an index in `GRIDS`."""


def _each_stack(geometry: Histogram, counts: tuple[Any, ...]) -> tuple[Histogram, ...]:
    return tuple(Histogram(own, *(part[index] for part in geometry[1:])) for index, own in enumerate(counts))


def _filled(geometry: Histogram, counts: tuple[Array, ...]) -> Histogram:
    return geometry._replace(counts=counts[0])


# Each takes a pixel's own values, its histograms' counts, one integer setting, and the grid's half-width.
KERNELS: dict[str, Callable[[Any, tuple[Array, ...], Array, int | None], Any]] = {
    "moments": lambda own, counts, rounds, _: moments(clip(_filled(own, counts), rounds)),
    "starts": lambda own, counts, rounds, _: find_starts(
        clip(_filled(own[0], counts), rounds), own[1], own[2:]
    ),
    "paper": lambda own, counts, *_: paper_start(_filled(own, counts)),
    "evaluate": lambda own, counts, _, width: evaluate(own[0], _filled(own[1], counts), width),
    "update": lambda own, *_: driver.update(own[0], own[2:], _each_stack(own[1], (None,) * len(own[2:]))),
    "climb": lambda own, counts, passes, width: driver.climb(
        own[0], _each_stack(own[1], counts), passes, half_width=width
    ),
}


class Program:
    """A kernel compiled for one batch size, block size and set of histogram lengths."""

    def __init__(self, kernel: Kernel, layout: Layout, block: int, platform: str) -> None:
        self.kernel, self.layout, self.block = kernel, layout, block
        self.result: Layout | None = None  # known once traced
        self.function = jax.jit(self._run, compiler_options=CPU_OPTIONS if platform == "cpu" else None)
        self._first_call = threading.Lock()
        self._compiled = False

    def _one_block(self, columns: Array, counts: tuple[Array, ...], setting: Array) -> Array:
        name, grid = self.kernel
        found = jax.vmap(lambda own, counts: KERNELS[name](own, counts, setting, GRIDS[grid][1]))(
            Packed(self.layout, columns).tree, counts
        )
        packed = Packed.of(found, jnp)
        self.result = packed.layout
        results: Array = packed.columns
        return results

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
                    return self._compile_and_run(arguments)
            results: Array = self.function(*arguments)
            return results

    def _compile_and_run(self, arguments: tuple[Any, ...]) -> Array:
        try:
            results: Array = self.function(*arguments)
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if "compile option" not in str(error):
                raise
            self.function = jax.jit(self._run)  # this XLA does not know one of the options
            results = self.function(*arguments)
        self._compiled = True
        return results


_PROGRAMS: dict[tuple[Any, ...], Program] = {}


def program(
    kernel: Kernel, layout: Layout, block: int, shapes: tuple[Any, ...], device: jax.Device
) -> Program:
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
