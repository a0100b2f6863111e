"""The public starting point: one pixel's data in, one set of parameters out."""

import functools
from typing import Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Real

from pchem_jax.errors import InputError
from pchem_jax.pipeline.kernels.driver import climb, initial_state
from pchem_jax.pipeline.kernels.model import Histogram
from pchem_jax.pipeline.kernels.paper_start import paper_start
from pchem_jax.pipeline.kernels.spectrum import Guide
from pchem_jax.pipeline.kernels.start import find_starts
from pchem_jax.pipeline.kernels.zero_peak import shift
from pchem_jax.parameters import Parameters

_PASSES = 6
_OTHER_ZEROS = 3


def _regular(values: Float[Array, " values"], counts: Float[Array, " values"], bins: int) -> Histogram:
    """Bin values, which start at zero, in whole multiples of the smallest gap between them."""
    gaps = jnp.diff(jnp.sort(values))
    span = jnp.maximum(values.max(), 1e-30)
    step = jnp.clip(jnp.where(gaps > 0, gaps, jnp.inf).min(), span / 2**20, span)
    width = step * jnp.ceil((span + step) / (step * bins))
    index = jnp.floor((values + step / 2) / width).astype(int)
    binned = jnp.zeros(bins, values.dtype).at[index].add(counts, mode="drop")
    return Histogram(binned, (width - step) / 2, width, (width**2 - step**2) / 12, binned.sum())


def _likeliest(starts: Parameters, histogram: Histogram) -> Parameters:
    """Give each start a few passes, and keep the one that ends highest."""

    def run(start: Parameters) -> tuple[Parameters, Array]:
        state = initial_state(start, jnp.zeros(1, bool))
        fit = climb(state, (histogram,), jnp.asarray(_PASSES), half_width=2).fit
        return fit.parameters, fit.log_likelihood

    ends, heights = jax.lax.map(run, starts)
    best: Parameters = jax.tree.map(lambda leaf: leaf[jnp.argmax(heights)], ends)
    return best


def _automatic(histogram: Histogram) -> Parameters:
    one = jnp.ones_like(histogram.width)
    starts = find_starts(histogram, Guide(one, one, 0 * one), ())
    best = _likeliest(jax.tree.map(lambda *leaves: jnp.stack(leaves), starts.peaks, *starts.faint), histogram)
    zeros = jnp.arange(-_OTHER_ZEROS, _OTHER_ZEROS + 1.0)
    best = _likeliest(jax.vmap(shift, (None, 0))(best, zeros), histogram)
    return best._replace(exposure=best.exposure[0])


@functools.partial(jax.jit, static_argnames=("method", "bins"))
def starting_point(
    values: Real[ArrayLike, " values"],
    counts: Real[ArrayLike, " values"] | None = None,
    *,
    method: Literal["auto", "paper"] = "auto",
    bins: int = 1024,
) -> Parameters:
    """Parameters to start EM from, found from one pixel's samples in DN, or bin centres and ``counts``.

    ``method="paper"`` is the paper's procedure. It needs a second peak in the Fourier magnitude, which is
    missing below an exposure of ``4.6 read_noise^2``. ``"auto"`` also tries starts for low exposure, and
    takes the zero peak with the best likelihood. The data's range is cut into at most ``bins`` bins.
    """
    if method not in ("auto", "paper"):
        raise InputError(f"There is no starting method {method!r}. Use 'auto' or 'paper'.")
    values = jnp.asarray(values, float)
    weights = jnp.ones_like(values) if counts is None else jnp.asarray(counts, float)
    used = jnp.isfinite(values) & (weights > 0)
    lowest = jnp.where(used, values, jnp.inf).min()
    histogram = _regular(jnp.where(used, values - lowest, 0.0), jnp.where(used, weights, 0.0), bins)
    unit = histogram.width
    scaled = histogram._replace(
        origin=histogram.origin / unit, width=jnp.ones_like(unit), blur=histogram.blur / unit**2
    )
    start = paper_start(scaled) if method == "paper" else _automatic(scaled)
    return Parameters(start.exposure, start.gain / unit, lowest + start.bias * unit, start.sigma * unit)
