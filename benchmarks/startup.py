"""A second command-line run on 64 x 64 x 1000, against importing JAX and running one trivial function.

python benchmarks/startup.py
"""

import statistics
import subprocess
import sys
import tempfile

from pchem_jax.benchmarking import timed

TRIVIAL = ("-c", "import jax; jax.jit(lambda x: x + 1)(1.0).block_until_ready()")


def seconds(*arguments: str) -> float:
    return timed(lambda: subprocess.run([sys.executable, *arguments], check=True, capture_output=True))[0]


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        seconds("-m", "pchem_jax", "simulate", "-o", folder)
        run = (
            "-m",
            "pchem_jax",
            "characterize",
            f"{folder}/stack.tif",
            "-o",
            f"{folder}/maps",
            "--overwrite",
            "--no-report",
        )
        seconds(*run)
        pairs = [(seconds(*run), seconds(*TRIVIAL)) for _ in range(7)]
    ours, trivial = map(statistics.median, zip(*pairs, strict=True))
    print(f"second run {ours:.2f} s, trivial JAX {trivial:.2f} s: {ours / trivial:.2f} times")


if __name__ == "__main__":
    main()
