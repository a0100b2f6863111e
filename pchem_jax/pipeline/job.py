"""The work of one tile, the same on a thread and on a cluster: read, bin, fit, report."""

import dataclasses
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pchem_jax.files.readers import open_stack
from pchem_jax.parameters import Parameters
from pchem_jax.pipeline import judging, quantities
from pchem_jax.pipeline.binning import histograms
from pchem_jax.pipeline.checks.histogram import Grid, observed
from pchem_jax.pipeline.engine import Engine
from pchem_jax.pipeline.fitting import Start, fit_group
from pchem_jax.pipeline.priors import Pool
from pchem_jax.pipeline.quantities import Roles
from pchem_jax.pipeline.samples import PatchSamples, Source
from pchem_jax.pipeline.stopwatch import Stopwatch
from pchem_jax.pipeline.survey import Lessons
from pchem_jax.pipeline.tiles import Plan, Tile
from pchem_jax.pipeline.windows import choose_windows


class TileResult(NamedTuple):
    columns: dict[str, np.ndarray]  # each map's values
    record: dict[str, Any]  # plain data: the tile's range, its histogram, and tallies for the summary
    seconds: dict[str, float]
    device: str


@dataclass(frozen=True)
class Job:
    """All that a tile needs besides its place. A user's start has one value for each pixel of the sensor."""

    sources: list[Source]
    roles: Roles
    lessons: Lessons | Future[Lessons]  # a tile can be read and binned before these are known
    start: Start
    grid: Grid
    types: dict[str, np.dtype]
    plan: Plan

    @property
    def pool(self) -> Pool:
        return (self.lessons.result() if isinstance(self.lessons, Future) else self.lessons).pool

    def for_tile(self, tile: Tile) -> "TileJob":
        part = slice(*tile)
        start = (
            Parameters(*(value[part] for value in self.start))
            if isinstance(self.start, Parameters)
            else self.start
        )
        return TileJob(dataclasses.replace(self, start=start), tile, [False] * len(self.sources))


@dataclass(frozen=True)
class TileJob:
    job: Job
    tile: Tile
    cut: list[bool]  # for each stack, whether it holds this tile's pixels alone, in one row

    def _samples(self, index: int) -> PatchSamples:
        source = self.job.sources[index]
        whole = [(slice(0, 1), slice(0, self.tile.stop - self.tile.start))]
        patches = whole if self.cut[index] else self.tile.patches(source.stack.shape[2])
        return PatchSamples(source, patches, self.job.plan.chunk_frames)

    def portable(self) -> "TileJob":
        """The same job with only its own share of any stack that lives in this process's memory."""
        sources, cut = list(self.job.sources), [source.stack.in_memory for source in self.job.sources]
        for index, source in enumerate(sources):
            if source.stack.in_memory:
                part = np.concatenate(list(self._samples(index).chunks()))[:, None]
                sources[index] = Source(open_stack(part), unit_step=source.unit_step)
        return TileJob(dataclasses.replace(self.job, sources=sources), self.tile, cut)

    def run(self, engine: Engine) -> TileResult:
        return engine.persevere(self._run)

    def _run(self, engine: Engine) -> TileResult:
        job, watch = self.job, Stopwatch()
        columns = {
            name: np.empty(self.tile.stop - self.tile.start, dtype) for name, dtype in job.types.items()
        }
        histogram, tallies = np.zeros(job.grid.bins), np.zeros(3, int)
        stacks = [self._samples(index) for index in range(len(job.sources))]
        for samples in stacks:
            samples.watch = watch
        with watch.stage("histogram"):
            windows = choose_windows(stacks, [source.unit_step for source in job.sources])
            for group in histograms(stacks, windows, engine, job.plan.allowance):
                with watch.stage("survey"):
                    pool = job.pool
                outcome = fit_group(engine, group, pool, job.start, watch)
                with watch.stage("maps"), np.errstate(over="ignore"):
                    found = quantities.report(group, outcome, job.roles, pool)
                    for name, column in columns.items():
                        column[group.pixels] = found[name]
                    fitted = np.isfinite(columns["gain"][group.pixels])
                    histogram += observed(group, fitted, job.grid)
                    unseen = outcome.peaks & ~judging.zero_peak_seen(outcome.fit)
                    kept = np.rint(np.asarray(outcome.fit.shape.kept)[fitted, 0]).sum(dtype=np.int64)
                    tallies += outcome.peaks.sum(), unseen.sum(), kept
        record = self.tile._asdict() | {
            "histogram": np.rint(histogram).astype(int).tolist(),
            "with_peaks": int(tallies[0]),
            "zero_unseen": int(tallies[1]),
            "kept": int(tallies[2]),
        }
        return TileResult(columns, record, watch.seconds, str(engine.device))
