"""Writing a simulated sensor's stacks and truth to disk, without holding the stacks."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from pchem_jax.blocks import Progress, with_progress
from pchem_jax.config import Options
from pchem_jax.files.own_files import OutputList
from pchem_jax.files.stack_files import STACK_SUFFIXES, write_stack
from pchem_jax.files.writing import check_free, whole_or_absent
from pchem_jax.peaks import Curving
from pchem_jax.simulation.sensor import Sensor


class Written(NamedTuple):
    stack: Path
    dark: Path | None
    truth: Path
    levels: tuple[Path, ...]


def save_simulation(sensor: Sensor, output: Path, progress: Progress, *, overwrite: bool) -> Written:
    """``output`` is a folder, or the lit stack's own name, with the other files beside it."""
    settings, named = sensor.settings, output.suffix.lower() in STACK_SUFFIXES
    stack = output if named else output / "stack.tif"
    prefix = f"{stack.stem}_" if named else ""
    others = [*sensor.levels, *["dark"] * bool(settings.dark_frames)]
    paths = {"stack": stack} | {role: stack.with_name(f"{prefix}{role}{stack.suffix}") for role in others}
    truth = stack.with_name(f"{prefix}truth.npz")
    for target in (*paths.values(), truth):
        check_free(target, overwrite=overwrite)
    written = OutputList(stack.parent, "simulate")
    written.refuse_others({*paths.values(), truth} - {output})

    for role, path in paths.items():
        blocks = with_progress(sensor.blocks(role), f"simulating {path.name}", sensor.frames(role), progress)
        write_stack(path, blocks, (sensor.frames(role), *settings.shape), sensor.dtype, overwrite=overwrite)
        written.add([path])
    maps: Options = (
        vars(sensor.truth) | sensor.truth.defects | (sensor.truth.curving or Curving(0.0))._asdict()
    )
    del maps["defects"], maps["curving"]  # which NumPy would pickle
    with whole_or_absent(truth, overwrite=overwrite) as (partial,):
        np.savez(partial, **maps)
    written.add([truth])
    return Written(stack, paths.get("dark"), truth, tuple(paths[role] for role in sensor.levels))
