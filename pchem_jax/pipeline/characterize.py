"""The one call: stacks in, maps out."""

import inspect
import os
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any, Literal

from pchem_jax.files.sheets import Sheets, disk_sheets
from pchem_jax.maps import SensorMaps
from pchem_jax.parameters import Parameters
from pchem_jax.pipeline import cluster, devices, tiles
from pchem_jax.pipeline.request import checked_roles, open_request, read_options
from pchem_jax.pipeline.run import Progress, Run
from pchem_jax.units import map_units


def characterize(
    stack: Any,
    *,
    dark: Any = None,
    levels: Sequence[Any] | None = (),
    pool: bool = True,
    start: Literal["auto", "paper"] | Parameters | SensorMaps = "auto",
    integration_time: float | None = None,
    device: Literal["auto", "cpu", "gpu"] = "auto",
    memory: int | str | None = None,
    scheduler: Any = None,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
    **selection: Any,
) -> SensorMaps:
    """Map a sensor's gain, bias, read noise and exposure by maximum likelihood.

    Args:
        stack: frames under steady light: an array (frames, rows, columns) or anything that slices like one,
            a file, a folder, a glob, or a list of files.
        dark, levels: a dark stack, and stacks at other light levels. All share gain, bias and sigma.
        pool: let the sensor's own distributions of gain and bias choose among each pixel's local maxima.
        start: ``"paper"`` for the paper's starting point, or `Parameters` (numbers or maps) or earlier maps
            of your own. From either, a pixel keeps the zero peak that it climbs to.
        integration_time: of the dark stack, in seconds; gives the dark current.
        device: ``"auto"`` takes every local GPU, or else the CPU.
        memory: what the process may hold, in bytes or as ``"2GB"``.
        scheduler: a Dask scheduler's address, or a client.
        output: a folder for the results. The maps then gather on disk, and an interrupted run resumes.
        overwrite: replace the results that ``output`` holds. No input or other file is ever replaced.
        progress: called as ``progress(stage, done, total)``.
        selection: ``roi``, ``frames``, ``dataset``, ``channel``, ``position``, ``frame_axis``, ``raw_shape``,
            ``raw_dtype``, ``raw_header`` and ``raw_stride``, for every stack alike.

    >>> from pchem_jax import simulate
    >>> maps = characterize(simulate(shape=(8, 12), gain=0.1, gain_spread=0).stack)
    >>> round(float(maps.gain[maps.ok].mean()), 3)
    0.1
    """
    options = read_options(selection, "characterize", tuple(inspect.signature(characterize).parameters))
    levels = () if levels is None else levels
    roles, budget = checked_roles(levels, dark, integration_time), tiles.memory_budget(memory)
    devices.check_choice(device)
    tiles.warn_of_small_budget(budget)
    with ExitStack() as outer:
        sources = [stack, *levels, *([dark] if roles.dark else [])]
        request = open_request(sources, roles, options, pool, start, outer)
        client = None if scheduler is None else outer.enter_context(cluster.connect(scheduler))
        sheets = Sheets(request.shape, map_units(roles.units))
        if output is not None:
            sheets = outer.enter_context(
                disk_sheets(
                    output,
                    sheets.shape,
                    sheets.units,
                    request.identity(),
                    overwrite=overwrite,
                    inputs=[*sources, *request.stacks],
                )
            )
        run = Run(request, sheets, device, budget, client, progress or (lambda *_: None))
        return SensorMaps(*sheets.finish(run.fill()))
