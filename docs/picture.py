"""Draw the README's picture from the demo: ``pchem-jax demo && python docs/picture.py``."""

from pathlib import Path

import tifffile
from matplotlib.figure import Figure

import pchem_jax as pj

maps = pj.load("demo")
figure = Figure(figsize=(13, 3.1), layout="constrained")
first, *others = figure.subplots(1, 3)
pj.plots.histogram(tifffile.imread("demo/stack.tif")[:, 51, 9], ax=first)
for ax, name in zip(others, ("bias", "exposure"), strict=True):
    pj.plots.sensor_map(maps, name, ax=ax)
figure.savefig(Path(__file__).with_name("demo.png"), dpi=90)
