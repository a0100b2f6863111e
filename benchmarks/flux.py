"""The flux beside the yardstick, in alternating runs on the standard work. The target is 1.5 yardsticks.

python benchmarks/flux.py [--repeats 7] [--frames 1000]

The "qcmos" sensor has a bend, telegraph pixels and a response, and the "quest" sensor has none of them.
"""

import argparse
import functools

import numpy as np

import pchem_jax as pj
from pchem_jax.benchmarking import timed, yardstick

LIGHT = {"quest": None, "qcmos": [4, 8, 20]}
GROUPS = (None, 100, 10)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=7)
    parser.add_argument("--frames", type=int, default=1000)
    arguments = parser.parse_args()
    print(f"{'sensor':<8}{'group':>6}{'ns/sample':>11}{'yardsticks':>12}")
    for preset, light in LIGHT.items():
        sensor = pj.simulate(preset, shape=(256, 256), frames=arguments.frames, dark_frames=arguments.frames)
        stack = sensor.stack
        maps = pj.characterize(stack, dark=sensor.dark, levels=sensor.levels, light=light)
        works = [functools.partial(maps.flux, stack, group=group) for group in GROUPS]
        works.append(functools.partial(yardstick, stack))
        times = [[timed(work)[0] for work in works] for _ in range(1 + arguments.repeats)]
        *medians, unit = np.median(times[1:], 0)
        for group, seconds in zip(GROUPS, medians, strict=True):
            print(f"{preset:<8}{group or 'all':>6}{seconds / stack.size * 1e9:>11.2f}{seconds / unit:>12.2f}")


if __name__ == "__main__":
    main()
