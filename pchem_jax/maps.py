"""`SensorMaps` under its earlier address."""

from pchem_jax.results.maps import SensorMaps

__all__ = ["SensorMaps"]
