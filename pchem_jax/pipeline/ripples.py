"""Standard errors where a joint fit's peaks are faint.

The variances then give the gain a broad likelihood, and the peaks lay a ripple over it. The Fisher
information sees only the curvature of one ripple, and so promises too much. For a relative error e of the
gain, the expected log-likelihood is

    -e^2 / (2 broad^2) - 2 strength (1 - exp(-2 pi^2 H e^2) cos(2 pi (H - H_dark) e))

and the errors are widened until they cover that whole curve.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from pchem_jax.pipeline.climbing import read_noise

_POINTS = 48
_TEMPERING = 0.7  # set so that 95% intervals hold in simulation
_NEGLIGIBLE = 9.0  # log-likelihood by which the next ripple lies lower


def _covering_error(
    narrow: np.ndarray, broad: np.ndarray, strength: np.ndarray, exposure: np.ndarray, lever: np.ndarray
) -> Float[np.ndarray, " pixels"]:
    """The error whose 1.96 holds 95% of the likelihood, and whose 5 holds nearly all. Inputs are columns."""
    edges = 0.25 * narrow * (16 * broad / narrow) ** np.linspace(0, 1, _POINTS, dtype=np.float32)
    widths = np.diff(edges, prepend=np.float32(0))
    errors = edges - widths / 2
    # Far from the estimate the ripple's noise is independent, and often lifts it above its expected height.
    strength = strength * (1 - _TEMPERING * np.minimum((lever**2 + exposure) * (errors / 0.3) ** 2, 1))
    height = 2 * strength * np.exp(-2 * np.pi**2 * exposure * errors**2)
    # Past the first ripple the grid is too coarse to follow them, so it takes their mean.
    mean = np.logaddexp(height, -height) - np.log(2) - np.log1p(height**2) / 5  # about log I0(height)
    ripple = np.where(lever * errors < 0.5, height * np.cos(2 * np.pi * lever * errors), mean)
    mass = (widths * np.exp(ripple - 2 * strength - 0.5 * (errors / broad) ** 2)).cumsum(1)
    mass /= mass[:, -1:]

    def quantile(share: float) -> np.ndarray:
        at = (mass < share).sum(1, keepdims=True).clip(1, _POINTS - 1)
        above, below = np.take_along_axis(mass, at, 1), np.take_along_axis(mass, at - 1, 1)
        short = ((above - share) / np.maximum(above - below, 1e-9)).clip(0, 1)
        return (np.take_along_axis(edges, at, 1) - short * np.take_along_axis(widths, at, 1))[:, 0]

    return np.maximum(quantile(0.95) / 1.96, quantile(0.995) / 5)


def allow_for_ripples(
    fit: Any, transfer_error: Float[np.ndarray, " pixels"], live: Bool[np.ndarray, " pixels"]
) -> None:
    """Widen the errors in ``fit``; ``transfer_error`` is the relative error that the variances alone give."""
    exposures, gain, noise = fit.parameters.exposure, fit.parameters.gain, read_noise(fit.parameters)
    brightest = exposures.argmax(1)[:, None]
    exposure = np.take_along_axis(exposures, brightest, 1)[:, 0]
    strength = np.take_along_axis(fit.shape.kept, brightest, 1)[:, 0] * np.exp(-4 * np.pi**2 * noise**2)
    lever, narrow = exposure - exposures.min(1), fit.errors.gain / gain
    dip = 2 * strength * -np.expm1(-2 * np.pi**2 * exposure / np.maximum(lever, 1) ** 2)
    rows = np.flatnonzero(
        live & (dip < 2 * _NEGLIGIBLE) & (narrow < 0.98 * transfer_error) & (narrow > 0) & (strength > 1e-3)
    )
    narrow, strength, exposure, lever = narrow[rows], strength[rows], exposure[rows], lever[rows]
    # What the information holds beyond the ripple comes from a dark stack's own electrons; some is chance.
    from_ripple, from_variances = (
        8 * np.pi**2 * strength * (lever**2 + exposure),
        np.minimum(transfer_error[rows], 1) ** -2,
    )
    broad = (
        0.9 * from_variances + 0.3 * np.maximum(narrow**-2 - 2 * from_ripple - from_variances, 0)
    ) ** -0.5
    covering = _covering_error(*(part[:, None] for part in (narrow, broad, strength, exposure, lever)))
    added = np.sqrt(np.maximum(covering**2 - narrow**2, 0))

    errors = fit.errors
    errors.exposure[rows] = np.hypot(errors.exposure[rows], added[:, None] * exposures[rows])
    for error, value in (
        (errors.gain, gain[rows]),
        (errors.read_noise, noise[rows]),
        (errors.photon_exposure, lever),
    ):
        error[rows] = np.hypot(error[rows], added * value)
