"""A pixel's samples, checked and put in the bins that the fit uses."""

from typing import Any

import numpy as np
from jaxtyping import Float

from pchem_jax.errors import InputError
from pchem_jax.limits import MAX_VALUE
from pchem_jax.plots.binned import Binned


def usable(samples: Any) -> Float[np.ndarray, " frames"]:
    try:
        values = np.ma.asarray(samples)
    except ValueError:
        values = np.ma.asarray([None])
    if values.dtype.kind not in "iuf" or values.squeeze().ndim > 1:
        raise InputError("samples must be one pixel's values, as real numbers: stack[:, row, column].")
    found = values.compressed().astype(float)
    return found[np.abs(found) <= MAX_VALUE]


def binned(samples: Float[np.ndarray, " frames"]) -> Binned:
    from pchem_jax.pipeline.samples import CountedValues
    from pchem_jax.pipeline.windows import choose_windows

    if not len(samples):
        return Binned(0.0, 1.0, np.zeros(1))
    distinct, counts = np.unique(samples, return_counts=True)
    (window,) = choose_windows([CountedValues(distinct, counts.astype(float))], [False])
    return Binned(float(window.origin[0]), float(window.width[0]), np.zeros(window.size[0])).tally(samples)
