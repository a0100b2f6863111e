"""What numbered names say: their order, their family and their gaps."""

import re
from collections.abc import Sequence
from itertools import pairwise
from statistics import median_low

from pchem_jax.files.readers.checks import counted, listing

_NUMBER = re.compile(r"([0-9]+)")
_TRAILING_COUNTERS = re.compile(r"([-_ .(@]*(_x|file|part)?#\)?)+$")


def natural_key(name: str) -> list[str | int]:
    """Sorts frame2 before frame10."""
    return [int(part) if index % 2 else part for index, part in enumerate(_NUMBER.split(name.casefold()))]


def template(name: str) -> str:
    """What is left of a name without its numbers: the same for run, run_1 and run_2."""
    return _TRAILING_COUNTERS.sub("", _NUMBER.sub("#", name.casefold()))


def gap_notes(counts: Sequence[int]) -> list[str]:
    """Report the numbers that a sequence skips."""
    if len(numbers := sorted(set(counts))) < 3:
        return []
    steps = [after - before for before, after in pairwise(numbers)]
    step = median_low(steps)
    if any(each % step for each in steps) and 1 not in steps:
        return []  # times, not counts
    step = 1 if 1 in steps else step
    gaps = [(before + step, after - step) for before, after in pairwise(numbers) if after - before > step]
    if not gaps:
        return []
    lost = sum((last - first) // step + 1 for first, last in gaps)
    spans = [first if first == last else f"{first} to {last}" for first, last in gaps]
    return [f"The numbered sequence has gaps, with {counted(lost, 'file')} missing: {listing(spans)}."]
