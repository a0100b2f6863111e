"""One run over a sensor: decode, survey, fit every tile that is not yet done, and summarise."""

import collections
import functools
import logging
import math
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from pchem_jax.files.readers import Stack, spool
from pchem_jax.files.sheets import DiskSheets, Sheets
from pchem_jax.pipeline import cluster, devices, tiles
from pchem_jax.pipeline.job import Job
from pchem_jax.pipeline.request import Request
from pchem_jax.pipeline.samples import Source
from pchem_jax.pipeline.stopwatch import Stopwatch
from pchem_jax.pipeline.summary import summarise
from pchem_jax.pipeline.survey import MOST_PIXELS, learn, survey
from pchem_jax.pipeline.threads import run_on_threads
from pchem_jax.units import map_type

Progress = Callable[[str, int, int], None]

_LARGE = 2**29  # bytes of frames on disk, above which reading gets large tiles and a thread of its own

log = logging.getLogger("pchem_jax")


class Run:
    """With a Dask ``client``, ``device`` and ``budget`` are each worker's; the survey runs here."""

    def __init__(
        self, request: Request, sheets: Sheets, device: str, budget: int, client: Any, progress: Progress
    ) -> None:
        self.request, self.sheets, self.device, self.client, self.progress = (
            request,
            sheets,
            device,
            client,
            progress,
        )
        self.pixels, self.watch = math.prod(request.shape), Stopwatch()
        self.local = devices.find_devices("cpu" if client else device)
        self.spare = tiles.spare_memory(budget)
        if not isinstance(sheets, DiskSheets):
            self.spare = max(self.spare - 4 * self.pixels * len(sheets.units), self.spare // 4)

    def _tileable(self, stack: Stack, role: str, cleanup: ExitStack) -> Stack:
        """Decode a frame-by-frame file once, into a scratch file beside the results if they have a folder."""
        if stack.tileable:
            return stack
        if isinstance(self.sheets, DiskSheets):
            folder = self.sheets.staging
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
            self.progress(f"decoding {stack.name}", done, stack.shape[0])

        with self.watch.stage("decode"):
            return cleanup.enter_context(
                spool(stack, folder / f"{role}.scratch", memory=self.spare, progress=advance)
            )

    def _plan(self, stacks: list[Stack], itemsize: int) -> tiles.Plan:
        frames = [stack.shape[0] for stack in stacks]
        large = not all(stack.in_memory for stack in stacks) and self.pixels * sum(frames) * itemsize > _LARGE
        pixels, threads = self.pixels, devices.thread_count(self.local) + large
        if self.client:
            threads, everywhere = cluster.worker_threads(self.client)
            pixels = pixels * threads // everywhere
        cached = not (large or devices.is_resident(self.local[0]))
        return tiles.make_plan(pixels, frames, itemsize, self.spare, threads, cached=cached)

    def _fit_tiles(self, job: Job, run: Callable[[Any], Any]) -> tuple[dict[str, int], int]:
        """Return the tiles that each device fitted, and the pixels that an earlier run had finished."""
        self.sheets.prepare(job.types)
        finished = [tiles.Tile(record["start"], record["stop"]) for record in self.sheets.records]
        done = resumed = sum(tile.stop - tile.start for tile in finished)
        if resumed:
            log.info("Resuming: %s of %s pixels were already finished.", f"{resumed:,}", f"{self.pixels:,}")
        self.progress("fitting", done, self.pixels)
        used: collections.Counter[str] = collections.Counter()
        with closing(
            run(map(job.for_tile, tiles.remaining(self.request.shape, job.plan.tile_pixels, finished)))
        ) as results:
            for result in results:
                with self.watch.stage("write"):
                    self.sheets.write(result.columns, result.record)
                self.watch.add(result.seconds)
                used[result.device] += 1
                done += result.record["stop"] - result.record["start"]
                self.progress("fitting", done, self.pixels)
        return dict(used), resumed

    def fill(self) -> dict[str, Any]:
        """Fill the sheets, and return the summary."""
        began, request = time.perf_counter(), self.request
        with ExitStack() as cleanup:
            stacks = [
                self._tileable(*named, cleanup)
                for named in zip(request.stacks, request.roles.names, strict=True)
            ]
            itemsize = max(stack.dtype.itemsize for stack in stacks)
            plan = self._plan(stacks, itemsize)
            engines = devices.make_engines(self.local, plan.threads, self.spare)
            chunk = max(self.spare // (4 * MOST_PIXELS * itemsize * len(stacks)), 256)

            self.progress("surveying", 0, self.pixels)
            with self.watch.stage("survey"):
                sources = [Source(stack) for stack in stacks]
                seen = engines[0].persevere(lambda engine: survey(sources, engine, chunk))
            learner = cleanup.enter_context(ThreadPoolExecutor(1))
            lessons = learner.submit(
                engines[0].persevere, lambda engine: learn(seen, engine, pooled=request.pool)
            )
            types = {name: map_type(name, precise=seen.precise) for name in self.sheets.units}
            job = Job(
                seen.sources,
                request.roles,
                lessons.result() if self.client else lessons,
                request.start,
                seen.grid,
                types,
                plan,
            )
            run: Callable[[Any], Any] = functools.partial(
                run_on_threads, engines=engines, threads=plan.threads
            )
            where = devices.describe(self.local)
            if self.client:
                run = functools.partial(
                    cluster.run_on_cluster, client=self.client, device=self.device, spare=self.spare
                )
                where = {"platform": "dask", "kind": "worker", "count": len(self.client.nthreads())}
            used, resumed = self._fit_tiles(job, run)
            with self.watch.stage("summary"):
                summary = engines[0].persevere(
                    lambda engine: summarise(
                        request, seen, lessons.result().checks, self.sheets, engine, chunk
                    )
                )
        return summary | {
            "device": where | {"threads": plan.threads, "tiles": used},
            "timing": {
                "seconds": time.perf_counter() - began,
                "stages": self.watch.seconds,
                "resumed_pixels": resumed,
            },
        }
