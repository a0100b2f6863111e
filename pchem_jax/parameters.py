"""The model's parameters."""

from typing import Any, NamedTuple


class Parameters(NamedTuple):
    """One pixel's parameters, as numbers or arrays; a JAX tree.

    In a joint fit ``exposure`` has one entry a stack, and the rest are shared.
    """

    exposure: Any
    """Mean electrons a frame, dark signal included."""
    gain: Any
    """Conversion gain, e-/DN."""
    bias: Any
    """Position of the zero-electron peak, DN."""
    sigma: Any
    """Width of a peak, DN: read noise and quantization together."""
