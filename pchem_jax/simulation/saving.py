"""Writing a simulated sensor's stacks and truth to disk, without holding the stacks."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pchem_jax.files.writing import STACK_SUFFIXES, check_free, whole_or_absent, with_progress, write_stack
from pchem_jax.simulation.sensor import Sensor


class Written(NamedTuple):
    stack: Path
    dark: Path | None
    truth: Path


def save_simulation(
    sensor: Sensor, output: Path, progress: Callable[[str, int, int], None], *, overwrite: bool
) -> Written:
    """``output`` is a folder, or the lit stack's own name, with the other files beside it."""
    settings, named = sensor.settings, output.suffix.lower() in STACK_SUFFIXES
    stack = output if named else output / "stack.tif"
    prefix = f"{stack.stem}_" if named else ""
    dark = stack.with_name(f"{prefix}dark{stack.suffix}") if settings.dark_frames else None
    written = Written(stack, dark, stack.with_name(f"{prefix}truth.npz"))
    for target in filter(None, written):
        check_free(target, overwrite=overwrite)

    for path, frames in ((stack, settings.frames), (dark, settings.dark_frames)):
        if path:
            blocks = with_progress(
                sensor.blocks(dark=path is dark), f"simulating {path.name}", frames, progress
            )
            write_stack(path, blocks, (frames, *settings.shape), sensor.dtype)
    maps: dict[str, Any] = vars(sensor.truth) | sensor.truth.defects
    del maps["defects"]
    with whole_or_absent(written.truth) as partial:
        np.savez(partial, **maps)
    return written
