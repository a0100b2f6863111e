"""Fitting binned pixels on an engine: the survey's in several ways, and a tile's into maps."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Self

import jax
import numpy as np
from jaxtyping import Float

from pchem_jax._xla.packed import Packed
from pchem_jax.blocks import spans
from pchem_jax.characterization.columns import Roles, columns
from pchem_jax.characterization.pooling import Averaged
from pchem_jax.fitting.estimator import Estimator, StartChoice, prepare
from pchem_jax.fitting.verdict import Verdict
from pchem_jax.histogram.binning import HostTable
from pchem_jax.histogram.grid import Grid
from pchem_jax.histogram.samples import Samples
from pchem_jax.parameters import Parameters
from pchem_jax.run.engine import Batch, Engine
from pchem_jax.run.job import Columns, Totals
from pchem_jax.stopwatch import Stopwatch
from pchem_jax.survey.comb import find_comb
from pchem_jax.survey.trial import Found, Groups

_FEW = 128  # pixels, which tell a median to a tenth of their spread


def _fit(engine: Engine, batch: Batch, estimator: Estimator, start: StartChoice) -> tuple[Verdict, Packed]:
    """The verdicts, on the host and with the bias in DN; and on the device, which pixels have a gain."""
    if isinstance(start, Parameters):
        start, rows = start._replace(bias=start.bias - batch.reference), np.arange(engine.batch)
        start = Parameters(*(part.astype(np.float32).take(rows, 0, mode="clip") for part in start))
    packed, fitted = estimator.fit(engine.stages(estimator.corrected(batch.table), estimator.priors), start)
    verdict: Verdict = engine.fetch(packed, len(batch.reference))
    verdict.values["bias"] = batch.reference + verdict.middle + verdict.values["bias"]
    return verdict, fitted


class EngineTrial:
    """The survey's `Trial`. ``samples_of`` gives those of a group of stacks."""

    def __init__(
        self,
        engine: Engine,
        samples_of: Callable[[tuple[int, ...]], Samples],
        groups: Groups,
        pixels: int,
        level: float,
    ) -> None:
        self._engine, self._samples_of = engine, samples_of
        self.groups, self.pixels, self.stacks, self.level = groups, pixels, len(groups), level

    def regrouped(self, groups: Groups) -> "EngineTrial":
        other = EngineTrial(self._engine, self._samples_of, groups, self.pixels, self.level)
        return self if groups == self.groups else other

    @functools.cached_property
    def found(self) -> Found | None:
        return find_comb(self)

    @functools.cached_property
    def _samples(self) -> list[Samples]:
        return [self._samples_of(group) for group in self.groups]

    @functools.cached_property
    def _tables(self) -> list[HostTable]:
        parts = spans(self.pixels, self._engine.batch)
        return [self._engine.bin_on_host(self._samples, part, keep=True) for part in parts]

    @functools.cached_property
    def _batches(self) -> list[Batch]:
        return [self._engine.place(self._samples, table, self.level) for table in self._tables]

    @contextmanager
    def compiling(self, estimator: Estimator) -> Iterator[None]:
        with ThreadPoolExecutor(4, "pchem-jax-compile") as threads:
            stages = [prepare, *estimator.stages]
            self._engine.compile_ahead(self._batches[0].table, estimator.priors, stages, threads)
            yield

    def fit(self, estimator: Estimator, start: StartChoice = "auto", *, few: bool = False) -> Verdict:
        batches = (
            self._engine.thinned(each, max(self.pixels // _FEW, 1) if few else 1) for each in self._batches
        )
        parts = [_fit(self._engine, batch, estimator, start)[0] for batch in batches]
        verdict: Verdict = (
            jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts) if parts[1:] else parts[0]
        )
        return verdict

    def histograms(
        self, stack: int, rows: np.ndarray
    ) -> tuple[Float[np.ndarray, "pixels bins"], Float[np.ndarray, "pixels bins"]]:
        parts = [table.counts(stack) for table in self._tables]
        bins = max(part.shape[1] for part in parts)
        edges = np.concatenate([table.edges(stack) for table in self._tables])
        widths = np.concatenate([table.spans[stack].window.width for table in self._tables])
        counts = np.concatenate([np.pad(part, [(0, 0), (0, bins - part.shape[1])]) for part in parts])
        return edges[rows, None] + widths[rows, None] * (np.arange(bins) + 0.5), counts[rows]


@dataclasses.dataclass(frozen=True)
class TileFit:
    """A tile's `Work`."""

    estimator: Estimator | Callable[[], Estimator]  # a tile can be read and binned before it is known
    start: StartChoice  # with a row for each pixel, if it is the user's
    roles: Roles
    groups: Groups
    grid: Grid
    averaged: Averaged

    @property
    def main(self) -> int:
        """The histogram that is pooled over the sensor."""
        return self.groups.index((0,)) if (0,) in self.groups else 0

    def _known(self) -> Estimator:
        return self.estimator if isinstance(self.estimator, Estimator) else self.estimator()

    def portable(self) -> Self:
        return dataclasses.replace(self, estimator=self._known(), averaged=self.averaged.portable())

    def of(self, pixels: slice) -> Self:
        start = (
            Parameters(*(value[pixels] for value in self.start))
            if isinstance(self.start, Parameters)
            else self.start
        )
        return dataclasses.replace(self, start=start, averaged=self.averaged.of(pixels))

    def __call__(self, engine: Engine, batch: Batch, watch: Stopwatch) -> tuple[Columns, Totals]:
        with watch.stage("survey"):
            estimator = self._known()
        with watch.stage("fit"):
            verdict, fitted = _fit(engine, batch, estimator, self.start)
        with watch.stage("maps"), np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            evidence, main = verdict.evidence, self.main
            kept = np.rint(evidence.kept[:, main]).sum(where=np.isfinite(verdict.values["gain"]), dtype=float)
            return columns(self.roles, self.groups, verdict, self.averaged.means(), estimator.priors), {
                "histogram": engine.pooled(batch, fitted, main, self.grid),
                "kept": np.int64(kept),  # samples of the main stack that are no outliers
                "with_peaks": evidence.peaks.sum(),
                "zero_unseen": (evidence.peaks & ~evidence.zero_seen).sum(),
                "with_free_weights": evidence.form.free.sum(),
            }
