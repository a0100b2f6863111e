"""Write a simulated sensor to disk, map it by the command line, and report time, memory and accuracy.

python benchmarks/whole_sensor.py FOLDER [--shape 2304x4096] [--frames 1000] [--memory 2GB] [--keep]

The stack is deleted afterwards unless it is kept. On Linux it is first dropped from the page cache.
"""

import argparse
import os
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import numpy as np

import pchem_jax as pj
from pchem_jax.simulation.scoring import score, score_lines

COMMAND = (sys.executable, "-m", "pchem_jax")


def evict(path: Path) -> None:
    """Drop one file from the page cache, so that the run reads it from the disk."""
    with suppress(AttributeError), path.open("rb") as file:
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--shape", default="2304x4096")
    parser.add_argument("--frames", default="1000")
    parser.add_argument("--memory", default="2GB")
    parser.add_argument("--keep", action="store_true")
    given = parser.parse_args()
    stack, results = given.folder / "stack.tif", given.folder / "maps"
    if not stack.exists():
        settings = ("--preset", "quest", "--shape", given.shape, "--frames", given.frames)
        subprocess.run([*COMMAND, "simulate", *settings, "-o", given.folder, "--overwrite"], check=True)
    evict(stack)
    began = time.perf_counter()
    run = subprocess.Popen(
        [*COMMAND, "characterize", stack, "-o", results, "--memory", given.memory, "--overwrite"]
    )
    _, failed, usage = os.wait4(run.pid, 0)
    seconds, size = time.perf_counter() - began, stack.stat().st_size
    if not given.keep:
        stack.unlink()
    if failed:
        sys.exit("The run failed.")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(
        f"{size / 1e9:.1f} GB in {seconds:.0f} s ({usage.ru_utime + usage.ru_stime:.0f} s of CPU), peak "
        f"memory {peak / 1e9:.2f} GB"
    )
    maps = pj.load(results)
    with np.load(given.folder / "truth.npz") as truth:
        print(*score_lines(score(maps, SimpleNamespace(**truth)), maps.summary["units"]), sep="\n")


if __name__ == "__main__":
    main()
