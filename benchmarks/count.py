"""Counting beside one pass of NumPy rounding, in alternating runs on the standard work.

python benchmarks/count.py [--repeats 7] [--frames 1000]

Rounding knows no prior, bend or telegraph noise, and does not check that the frames fit the maps.
"""

import argparse
import functools

import numpy as np

import pchem_jax as pj
from pchem_jax.benchmarking import timed


def rounded(stack: np.ndarray, maps: pj.SensorMaps) -> np.ndarray:
    """A frame at a time, which stays in the cache and is NumPy's fastest way."""
    counts, bias, gain = np.empty(stack.shape, np.int32), np.nan_to_num(maps.bias), np.nan_to_num(maps.gain)
    for frame, into in zip(stack, counts, strict=True):
        into[:] = np.rint((frame - bias) * gain)
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=7)
    parser.add_argument("--frames", type=int, default=1000)
    arguments = parser.parse_args()
    print(f"{'sensor':<8}{'count, ns/sample':>18}{'rounding':>10}{'ratio':>7}{'error_rate, us/pixel':>22}")
    for preset in ("quest", "qcmos"):
        sensor = pj.simulate(preset, shape=(256, 256), frames=arguments.frames, dark_frames=arguments.frames)
        stack, maps = sensor.stack, pj.characterize(sensor.stack, dark=sensor.dark, levels=sensor.levels)
        works = functools.partial(maps.count, stack), functools.partial(rounded, stack, maps), maps.error_rate
        times = [[timed(work)[0] for work in works] for _ in range(1 + arguments.repeats)]
        ours, plain, rates = np.median(times[1:], 0) / [stack.size, stack.size, maps.gain.size]
        print(f"{preset:<8}{ours * 1e9:>18.2f}{plain * 1e9:>10.2f}{ours / plain:>7.2f}{rates * 1e6:>22.2f}")


if __name__ == "__main__":
    main()
