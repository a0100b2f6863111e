"""The one call: stacks in, maps out."""

import collections
import inspect
import logging
import math
import os
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any, Literal

from pchem_jax.files.readers import Stack, spool
from pchem_jax.files.sheets import DiskSheets, Sheets, disk_sheets
from pchem_jax.maps import SensorMaps
from pchem_jax.parameters import Parameters
from pchem_jax.pipeline import cluster, devices, tiles
from pchem_jax.pipeline.job import Job
from pchem_jax.pipeline.request import Request, checked_roles, open_request, read_options
from pchem_jax.pipeline.samples import Source
from pchem_jax.pipeline.stopwatch import Stopwatch
from pchem_jax.pipeline.summary import summarise
from pchem_jax.pipeline.survey import survey
from pchem_jax.pipeline.threads import run_on_threads
from pchem_jax.units import map_type, map_units

Progress = Callable[[str, int, int], None]

_SURVEYED_PIXELS = 4096

log = logging.getLogger("pchem_jax")


def _tileable(
    stack: Stack, role: str, sheets: Sheets, spare: int, progress: Progress, cleanup: ExitStack
) -> Stack:
    """Decode a frame-by-frame file once: into a scratch file, beside the results if they go to a folder."""
    if stack.tileable:
        return stack
    if isinstance(sheets, DiskSheets):
        folder = sheets.staging
    else:
        folder = Path(
            cleanup.enter_context(
                tempfile.TemporaryDirectory(prefix="pchem-jax-", ignore_cleanup_errors=True)
            )
        )
    done = 0

    def advance(frames: int) -> None:
        nonlocal done
        done += frames
        progress(f"decoding {stack.name}", done, stack.shape[0])

    return cleanup.enter_context(
        closing(spool(stack, folder / f"{role}.scratch", memory=spare, progress=advance))
    )


def _map_sensor(
    request: Request,
    sheets: Sheets,
    device: str,
    budget: int,
    client: Any,
    progress: Progress,
    cleanup: ExitStack,
) -> dict[str, Any]:
    began, watch = time.perf_counter(), Stopwatch()
    pixels, spare = math.prod(request.shape), tiles.spare_memory(budget)
    local = devices.find_devices("cpu" if client else device)
    with watch.stage("read"):
        named = zip(request.stacks, request.roles.names, strict=True)
        stacks = [_tileable(stack, role, sheets, spare, progress, cleanup) for stack, role in named]
    frames, itemsize = [stack.shape[0] for stack in stacks], max(stack.dtype.itemsize for stack in stacks)
    on_gpu, from_disk = devices.is_resident(local[0]), not all(stack.in_memory for stack in stacks)
    threads = devices.GPU_THREADS * len(local) if on_gpu else max(tiles.cores(), len(local))
    large = from_disk and pixels * sum(frames) * itemsize > 2**29
    if not isinstance(sheets, DiskSheets):
        spare = max(spare - 4 * pixels * len(sheets.units), spare // 4)
    threads, sharers = cluster.worker_threads(client) if client else (threads + large, 0)
    plan = tiles.make_plan(
        pixels * threads // max(sharers, threads),
        frames,
        itemsize,
        spare,
        threads,
        cached=not (on_gpu or large),
    )
    engines = devices.make_engines(local, plan.threads, spare)

    progress("surveying", 0, pixels)
    chunk_frames = max(spare // (4 * _SURVEYED_PIXELS * itemsize * len(stacks)), 256)
    with watch.stage("survey"):
        seen = engines[0].persevere(
            lambda engine: survey(
                [Source(stack) for stack in stacks],
                engine,
                chunk_frames,
                pooled=request.pool,
                watch=Stopwatch(),
            )
        )
    types = {name: map_type(name, precise=seen.precise) for name in sheets.units}
    sheets.prepare(types)
    finished = [tiles.Tile(record["start"], record["stop"]) for record in sheets.records]
    done = resumed = sum(tile.stop - tile.start for tile in finished)
    if resumed:
        log.info("Resuming: %s of %s pixels were already finished.", f"{resumed:,}", f"{pixels:,}")

    job = Job(seen.sources, request.roles, seen.pool, request.start, seen.grid, types, plan)
    tasks = map(job.for_tile, tiles.remaining(request.shape, plan.tile_pixels, finished))
    if client:
        results = cluster.run_on_cluster(tasks, client, device, spare)
    else:
        results = run_on_threads((task.run for task in tasks), engines, plan.threads)
    used: collections.Counter[str] = collections.Counter()
    progress("fitting", done, pixels)
    for result in cleanup.enter_context(closing(results)):
        with watch.stage("write"):
            sheets.write(result.columns, result.record)
        watch.add(result.seconds)
        used[result.device] += 1
        done += result.record["stop"] - result.record["start"]
        progress("fitting", done, pixels)

    with watch.stage("summary"):
        summary = engines[0].persevere(lambda engine: summarise(request, seen, sheets, engine, chunk_frames))
    where = {"platform": "dask", "kind": device, "count": sharers} if client else devices.describe(local)
    return summary | {
        "device": where | {"threads": plan.threads, "tiles": dict(used)},
        "timing": {
            "seconds": time.perf_counter() - began,
            "stages": watch.seconds,
            "resumed_pixels": resumed,
        },
    }


def characterize(
    stack: Any,
    *,
    dark: Any = None,
    levels: Sequence[Any] = (),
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
        overwrite: replace what ``output`` holds.
        progress: called as ``progress(stage, done, total)``.
        selection: ``roi``, ``frames``, ``dataset``, ``channel``, ``position``, ``frame_axis``, ``raw_shape``,
            ``raw_dtype``, ``raw_header`` and ``raw_stride``, for every stack alike.

    >>> from pchem_jax import simulate
    >>> maps = characterize(simulate(shape=(8, 12), gain=0.1, gain_spread=0).stack)
    >>> round(float(maps.gain[maps.ok].mean()), 3)
    0.1
    """
    options = read_options(selection, "characterize", tuple(inspect.signature(characterize).parameters))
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
                disk_sheets(output, sheets.shape, sheets.units, request.identity(), overwrite=overwrite)
            )
        with ExitStack() as cleanup:
            summary = _map_sensor(
                request, sheets, device, budget, client, progress or (lambda *_: None), cleanup
            )
        return SensorMaps(*sheets.finish(summary))
