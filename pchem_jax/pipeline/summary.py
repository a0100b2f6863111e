"""Assembling a run's summary."""

import platform
from typing import Any

import jax
import numpy as np

from pchem_jax._version import __version__
from pchem_jax.files.inputs import file_marks
from pchem_jax.files.sheets import Sheets
from pchem_jax.files.store import FORMAT_VERSION
from pchem_jax.parameters import Parameters
from pchem_jax.pipeline.advice import warnings_for
from pchem_jax.pipeline.checks import histogram
from pchem_jax.pipeline.engine import Engine
from pchem_jax.pipeline.examples import examples
from pchem_jax.pipeline.request import Request
from pchem_jax.pipeline.statistics import MapSample, statistics
from pchem_jax.pipeline.survey import Survey

_LISTED_FRAMES = 100


def _inputs(request: Request, survey: Survey) -> list[dict[str, Any]]:
    found = []
    for role, paths, opened, source, spoiled in zip(
        request.roles.names, request.paths, request.stacks, survey.sources, survey.spoiled, strict=True
    ):
        stack = source.stack
        described = {
            "role": role,
            "name": stack.name,
            "paths": paths,
            "file_marks": file_marks(opened),
            "acquisition": dict(getattr(opened, "acquisition", {})),
            "shape": list(stack.shape),
            "dtype": str(stack.dtype),
        }
        frames = {
            kind: {"count": len(at), "first": at[:_LISTED_FRAMES].tolist()}
            for kind, at in spoiled._asdict().items()
        }
        found.append(described | {"frames_used": source.frames, "notes": list(stack.notes)} | frames)
    return found


def _histogram_check(sheets: Sheets, sample: MapSample, survey: Survey) -> dict[str, Any] | None:
    fitted = np.flatnonzero(np.isfinite(sample["gain"]))
    if len(fitted) > histogram.PREDICTING_PIXELS:
        fitted = np.sort(np.random.default_rng(0).choice(fitted, histogram.PREDICTING_PIXELS, replace=False))
    pixels = Parameters(*(sample[name][fitted].astype(float) for name in Parameters._fields))
    total = sum(int(np.isfinite(band).sum()) for band in sample.bands("gain"))
    counts = sum(np.array(record["histogram"]) for record in sheets.records)
    return histogram.compare(
        np.asarray(counts),
        max(sum(record["kept"] for record in sheets.records), 1),
        pixels,
        total,
        survey.grid,
        survey.step,
    )


def summarise(
    request: Request,
    survey: Survey,
    checks: dict[str, Any],
    sheets: Sheets,
    engine: Engine,
    chunk_frames: int,
) -> dict[str, Any]:
    sample, main = MapSample(sheets), survey.sources[0]
    tallies = {name: sum(record[name] for record in sheets.records) for name in ("with_peaks", "zero_unseen")}
    summary = {
        "format_version": FORMAT_VERSION,
        "versions": {
            "pchem_jax": __version__,
            "jax": jax.__version__,
            "numpy": np.__version__,
            "python": platform.python_version(),
        },
        "shape": list(sheets.shape),
        "origin": list(main.stack.origin),
        "sensor_shape": list(main.stack.sensor_shape),
        "units": sheets.units,
        "settings": request.settings(),
        "inputs": _inputs(request, survey),
        "statistics": statistics(sample, request.roles.units) | tallies,
        "checks": checks | {"histogram": _histogram_check(sheets, sample, survey)},
        "examples": examples(sample, main, engine, chunk_frames),
    }
    return {"warnings": warnings_for(summary)} | summary
