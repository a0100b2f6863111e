"""The paper's Monte Carlo, each pixel fitted alone: our root-mean-square errors beside its two columns.

python benchmarks/paper_monte_carlo.py [--pixels 10000]
"""

import argparse
from typing import Any

import jax
import numpy as np

import pchem_jax as pj

NAMES = ("exposure", "gain", "bias", "sigma^2")
# Standard deviations in the tables of Hendrickson and Haefner, arXiv 2302.00090.
PAPER = {
    1000: {
        "paper: start": (0.3380, 0.0002, 8.1255, 2.1886),
        "paper: final": (0.3629, 0.0002, 8.0173, 2.1298),
    },
    5000: {
        "paper: start": (0.1545, 0.0001, 0.7301, 0.9936),
        "paper: final": (0.0461, 0.0001, 0.6998, 0.9389),
    },
}
TARGETS = {1000: (0.31, 0.00023, 6.8, 2.2), 5000: (0.046, 0.000104, 0.70, 0.98)}


def rms_errors(found: Any, truth: Any) -> tuple[float, ...]:
    """Over every pixel, flagged or not."""
    errors = [np.reshape(getattr(found, name), truth.gain.shape) - getattr(truth, name) for name in NAMES[:3]]
    errors.append(np.reshape(found.sigma, truth.gain.shape) ** 2 - truth.sigma**2)
    return tuple(float(np.sqrt(np.mean(error**2))) for error in errors)


def monte_carlo(frames: int, pixels: int, seed: int = 0) -> dict[str, tuple[float, ...]]:
    simulated = pj.simulate("jot", shape=(1, pixels), frames=frames, seed=seed)
    stack, truth = simulated.stack, simulated.truth
    start = jax.lax.map(
        lambda samples: pj.starting_point(samples, method="paper"), stack[:, 0].T, batch_size=50
    )
    return PAPER[frames] | {
        "ours: the paper's start": rms_errors(start, truth),
        "ours: final from that start": rms_errors(pj.characterize(stack, pool=False, start="paper"), truth),
        "ours: default, pixels alone": rms_errors(pj.characterize(stack, pool=False), truth),
        "target": TARGETS[frames],
        "ours: default, pooled": rms_errors(pj.characterize(stack), truth),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pixels", type=int, default=10_000)
    pixels = parser.parse_args().pixels
    for frames in PAPER:
        print(f"\n{f'{frames} frames':<30}" + "".join(f"{name:>12}" for name in NAMES))
        for label, errors in monte_carlo(frames, pixels).items():
            print(f"{label:<30}" + "".join(f"{error:>12.3g}" for error in errors))


if __name__ == "__main__":
    main()
