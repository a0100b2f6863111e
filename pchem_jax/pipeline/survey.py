"""A first look at an even sample of the pixels, which tells every tile what the sensor is like.

The sample depends on the sensor's shape alone, so the maps do not depend on how the work is divided.
"""

import dataclasses
import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pchem_jax.errors import InputError
from pchem_jax.limits import MAX_VALUE, MIN_FRAMES
from pchem_jax.parameters import Parameters
from pchem_jax.pipeline import screening
from pchem_jax.pipeline.binning import MOST_PASSES, Group, histograms
from pchem_jax.pipeline.checks import drift, histogram, spacing
from pchem_jax.pipeline.engine import Engine
from pchem_jax.pipeline.fitting import fit_group
from pchem_jax.pipeline.packing import take
from pchem_jax.pipeline.pooling import Sighting, learn_gain, learn_pool, sight
from pchem_jax.pipeline.priors import Pool
from pchem_jax.pipeline.samples import Patch, PatchSamples, Source
from pchem_jax.pipeline.stopwatch import Stopwatch
from pchem_jax.pipeline.windows import choose_windows
from pchem_jax.status import Status

MOST_PIXELS = 4096

_PASSES = 8  # among many pixels, the few slow ones are not worth waiting for
_PATCH = 32  # pixels
_GOLDEN = (5**0.5 - 1) / 2
_PRECISE_ABOVE = 1e5  # level over noise, where float32 maps would round the bias


@dataclass(frozen=True)
class Survey:
    stacks: list[PatchSamples]
    groups: list[Group]
    spoiled: list[screening.SpoiledFrames]
    grid: histogram.Grid
    step: float  # the camera's code step
    precise: bool  # the maps need 64 bits

    @property
    def sources(self) -> list[Source]:
        return [samples.source for samples in self.stacks]


class Lessons(NamedTuple):
    """What fitting the surveyed pixels shows."""

    pool: Pool
    checks: dict[str, Any]


def survey_patches(rows: int, columns: int) -> list[Patch]:
    """Short runs of pixels, evenly spaced down the sensor and by the golden ratio across it."""
    wanted = 1024 if rows * columns <= 2**20 else MOST_PIXELS
    if rows * columns <= wanted:
        return [(slice(0, rows), slice(0, columns))]
    width = min(_PATCH, columns)
    height = min(_PATCH // width, rows)
    down, across, count = rows // height, columns // width, wanted // (width * height)
    cells = {(int((i + 0.5) * down / count), int((i + 0.5) * _GOLDEN % 1 * across)) for i in range(count)}
    lefts = np.linspace(0, columns - width, across).astype(int).tolist()
    return [
        (slice(r * height, (r + 1) * height), slice(lefts[c], lefts[c] + width)) for r, c in sorted(cells)
    ]


def _screen(
    source: Source, patches: list[Patch], chunk_frames: int, least: int
) -> tuple[PatchSamples, screening.SpoiledFrames]:
    samples = PatchSamples(source, patches, chunk_frames)
    spoiled = screening.spoiled_frames(samples)
    if len(skipped := np.union1d(*spoiled)):
        samples = PatchSamples(dataclasses.replace(source, skipped=skipped), patches, chunk_frames)
        if samples.count < least:
            raise InputError(
                f"{source.stack.name} has {len(spoiled.blank)} blank and {len(spoiled.repeated)} repeated "
                f"frames, which leaves {samples.count}; at least {least} are needed. Record the stack again."
            )
    samples.source = dataclasses.replace(samples.source, unit_step=screening.uses_every_code(samples.probe()))
    return samples, spoiled


def _refuse_unusable(stacks: list[PatchSamples]) -> None:
    """Raise for stacks that no flag could explain: out of range, blank beside a live one, or given twice."""
    ends = [(np.fmin.reduce(samples.probe()), np.fmax.reduce(samples.probe())) for samples in stacks]
    for samples, (low, high) in zip(stacks, ends, strict=True):
        name = samples.source.stack.name
        if (
            np.mean(
                np.isfinite(high)
                & (np.abs(high.astype(float)) > MAX_VALUE)
                & (np.abs(low.astype(float)) > MAX_VALUE)
            )
            > 0.5
        ):
            raise InputError(
                f"The values in {name} are beyond the limit of 2^53. Check its sample type, or rescale it."
            )
        if not (low < high).any() and samples.count * len(low) > 64 and (ends[0][0] < ends[0][1]).any():
            raise InputError(
                f"The frames of {name} are blank, or all the same. Give raw frames, each with its own noise."
            )
    for one, other in itertools.combinations(stacks, 2):
        frames = min(len(one.probe()), len(other.probe()), 64)
        first, second = one.probe()[:frames], other.probe()[:frames]
        if (first != first[0]).any() and np.array_equal(first, second):
            names = f"{one.source.stack.name} and {other.source.stack.name}"
            raise InputError(
                f"{names} hold the same frames. Give each stack once: a dark stack is taken without light."
            )


def _checks(stacks: list[PatchSamples], groups: list[Group], seen: Sighting) -> dict[str, Any]:
    """Drift and peak spacing, from the pixels whose peaks are clear."""
    steady = seen.status & ~np.uint16(Status.MISFIT | Status.ZERO_PEAK_AMBIGUOUS) == 0
    clear = steady & seen.peaks
    if clear.sum() > 8:
        clear &= seen.read_noise <= np.quantile(seen.read_noise[clear], 0.75)
    columns = np.flatnonzero(clear)
    enough = len(columns) > 0.05 * len(clear)
    fits: Parameters = take(seen.parameters, columns)
    alive = np.flatnonzero(seen.status & (Status.STUCK | Status.NO_DATA | Status.SATURATED) == 0)
    drifts = [
        drift.find_drift(
            samples.probe(), samples.probe_frames(), *((columns, fits) if enough else (alive, None))
        )
        for samples in stacks
    ]
    found = (
        spacing.find_spacing(spacing.pooled_electrons(groups, clear, seen.parameters), fits)
        if enough
        else None
    )
    return {"drift": drifts, "spacing": found}


def _poisson_in_doubt(checks: dict[str, Any], seen: Sighting) -> bool:
    """Whether the sensor strays from the model by enough to pass one peak off as another."""
    found = checks["drift"][0] or {}
    light = found.get("light", {"drifts": False, "flicker": 0.0})
    added_variance = (light["range"] ** 2 / 12 if light["drifts"] else 0.0) + light["flicker"] ** 2
    return bool(added_variance > 0.25 or (checks["spacing"] and checks["spacing"]["uneven"]) or seen.strays())


def survey(sources: list[Source], engine: Engine, chunk_frames: int) -> Survey:
    """Read, screen and bin the sample."""
    patches = survey_patches(*sources[0].stack.shape[1:])
    screened = [
        _screen(source, patches, chunk_frames, 2 if index else MIN_FRAMES)
        for index, source in enumerate(sources)
    ]
    stacks = [samples for samples, _ in screened]
    sources = [samples.source for samples in stacks]
    _refuse_unusable(stacks)
    windows = choose_windows(stacks, [source.unit_step for source in sources])
    groups = list(histograms(stacks, windows, engine, 2**28))
    main = windows[0]
    span = float(np.median(main.width * main.size))
    precise = np.median(np.abs(main.origin)) > _PRECISE_ABOVE * span / 100 or not 1e-20 < span < 1e20
    spoiled = [found for _, found in screened]
    return Survey(
        stacks, groups, spoiled, histogram.common_grid(groups), float(np.median(main.step)), bool(precise)
    )


def learn(surveyed: Survey, engine: Engine, *, pooled: bool) -> Lessons:
    """Fit the sample blind, and again with a guide to the gain if many pixels need one."""
    stacks, groups = surveyed.stacks, surveyed.groups

    def look(pool: Pool) -> Sighting:
        for group in groups:
            group.patience[:] = _PASSES if sum(map(len, groups)) >= 256 else MOST_PASSES
        return sight(groups, [fit_group(engine, group, pool, "auto", Stopwatch()) for group in groups])

    seen = look(Pool())
    if seen.peaks.mean() < 0.5:
        screening.refuse_counted(stacks[0].probe(), stacks[0].source.stack.name)
    if seen.peaks.mean() < 0.8 and (guide := learn_gain(seen)).gain:
        seen = look(guide)
    pool, seen = learn_pool(seen)
    checks = _checks(stacks, groups, seen)
    pool = dataclasses.replace(pool, poisson_in_doubt=_poisson_in_doubt(checks, seen))
    return Lessons(pool if pooled else Pool(), checks)
