"""Plots of one pixel and of a map. Each draws on the matplotlib axis ``ax``, or a new one, and returns it."""

from pchem_jax.plots.public import electrons, fourier, histogram, likelihood, sensor_map

__all__ = ["electrons", "fourier", "histogram", "likelihood", "sensor_map"]
