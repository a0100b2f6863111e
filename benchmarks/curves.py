"""Curves of cost against pixels, frames, exposure and read noise, each varied from the standard work.

python benchmarks/curves.py [--picture curves.png]
"""

import argparse
import statistics
from typing import Any

from matplotlib.figure import Figure

import pchem_jax as pj
from pchem_jax.benchmarking import timed, yardstick

BASE = {"shape": (128, 256)}
SWEEPS: dict[str, list[tuple[float, dict[str, Any]]]] = {
    "pixels": [(rows * 256, {"shape": (rows, 256)}) for rows in (16, 64, 256, 640, 2560)],
    "frames": [(frames, {"frames": frames}) for frames in (300, 1000, 3000, 10_000)],
    "exposure, e-": [(exposure, {"exposure": exposure}) for exposure in (0.3, 1, 4, 15, 60)],
    "read noise with a dark stack, e-": [
        (noise, {"read_noise": noise, "dark_frames": 1000}) for noise in (0.15, 0.24, 0.43, 0.8, 2.5)
    ],
}


def measure(settings: dict[str, Any]) -> tuple[float, float, float]:
    """Microseconds a pixel for the product and the yardstick, and the share of ok pixels."""
    simulated = pj.simulate("quest", **BASE | settings)
    works = (
        lambda: pj.characterize(simulated.stack, dark=simulated.dark),
        lambda: yardstick(simulated.stack),
    )
    ok = works[0]().ok
    runs = [[timed(work)[0] * 1e6 / ok.size for work in works] for _ in range(3)]
    ours, plain = map(statistics.median, zip(*runs, strict=True))
    return ours, plain, float(ok.mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--picture", default="curves.png")
    picture = parser.parse_args().picture
    figure = Figure(figsize=(12, 3.2), layout="constrained")
    axes = figure.subplots(1, len(SWEEPS), sharey=True)
    for ax, (name, sweep) in zip(axes, SWEEPS.items(), strict=True):
        points = []
        for value, settings in sweep:
            points.append((value, *measure(settings)))
            print(
                "{}: {:g}: {:.1f} us/pixel, yardstick {:.1f}, {:.1%} ok".format(name, *points[-1]), flush=True
            )
        values, ours, plain, _ = zip(*points, strict=True)
        ax.loglog(values, ours, "o-", label="pchem-jax")
        ax.loglog(values, plain, "s--", color="0.5", label="mean and variance")
        ax.set_xticks(values, [f"{value / 1000:.0f}k" if value > 2000 else f"{value:g}" for value in values])
        ax.set_xticks([], minor=True)
        ax.set_xlabel(name)
        ax.grid(alpha=0.3)
    axes[0].set_ylabel("microseconds a pixel")
    axes[0].legend()
    figure.savefig(picture, dpi=100)


if __name__ == "__main__":
    main()
