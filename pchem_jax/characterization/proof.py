"""The first check of a card, with the very programs that the run uses."""

import functools
from collections.abc import Iterable
from typing import Any, cast

import jax
import numpy as np

from pchem_jax._xla.packed import Packed
from pchem_jax.characterization.fitter import EngineTrial
from pchem_jax.files.readers import open_stack
from pchem_jax.fitting.estimator import Estimator
from pchem_jax.fitting.verdict import Verdict
from pchem_jax.histogram.binning import SMALLEST_CALL
from pchem_jax.histogram.grid import Grid
from pchem_jax.histogram.samples import PatchSamples, Source
from pchem_jax.models.registry import MODELS, no_priors
from pchem_jax.models.spectrum import SensorComb
from pchem_jax.peaks import bend_shape
from pchem_jax.run.engine import Engine
from pchem_jax.run.job import Proof
from pchem_jax.simulation.sensor import simulate
from pchem_jax.simulation.truth import Truth
from pchem_jax.survey import any_light
from pchem_jax.survey.choice import ASSUMED_BEND
from pchem_jax.survey.trial import Trial

_PIXELS, _FRAMES = 256, 1000
_BIAS = 200.0  # DN
_FAINTEST = 0.5  # e- a frame, of the last lit stack if there are several
_COMB = SensorComb(gain=0.1, width=0.02, read_noise=0.2)
_BENT = {"exposure": 3.0, "bend": 0.2, "bend_shape": bend_shape(ASSUMED_BEND)}
_SENSORS: dict[str, dict[str, Any]] = {
    "paper": {"exposure": 3.0},
    "camera": _BENT,
    "free": _BENT,
    "telegraph": {
        "exposure": 1.0,  # at which the jumps show without a dark stack
        "telegraph": 1.0,
        "telegraph_form": "three-level",
        "telegraph_share": 0.15,
        "telegraph_step": 2.3,
        "telegraph_spread": 0.03,
    },
}
"""For each model, one that it describes exactly."""

_LEAST_OK = 0.9  # of the pixels, where a sound device has nearly all
_SCATTER = (0.7, 1.4)  # the rms error over the standard error, which is about 1 on a sound device
_FURTHEST = 6.0  # standard errors
_MISPLACED = 0.01  # of the samples, which rounding may put in the next bin of the sensor's histogram


def _estimator(trial: Trial, model: str) -> Estimator:
    if model == "paper":
        return Estimator(no_priors(trial.stacks))
    if model == "telegraph":  # which only ever challenges another
        paper = Estimator(no_priors(trial.stacks), challengers=(model,))
        usual = paper.priors.bias._replace(likeliest=cast(Any, _BIAS))
        return paper.having(guide=any_light.guide_to(_COMB), read_noise=_COMB.read_noise, bias=usual)
    return any_light.on_comb(trial, model, _COMB).having(shape_doubt=0)  # which would widen the errors


def _fitted(model: str, surveyed: int, engine: Engine, stacks: int) -> tuple[Verdict, Truth]:
    sensor = simulate(
        shape=(1, _PIXELS),
        frames=_FRAMES,
        dark_frames=_FRAMES * (stacks > 1),
        levels=list(np.linspace(_SENSORS[model]["exposure"], _FAINTEST, stacks - 1)[1:]),
        bias=_BIAS,
        gain=_COMB.gain,
        gain_spread=_COMB.width,
        read_noise=_COMB.read_noise,
        read_noise_spread=0.05,
        **_SENSORS[model],
    )
    pixels = _PIXELS if surveyed <= SMALLEST_CALL else surveyed  # for which the host's binning is compiled
    which, whole = np.arange(pixels) % _PIXELS, [(slice(0, 1), slice(0, pixels))]
    samples = [
        PatchSamples(Source(open_stack(each[..., which]), step=1.0), whole, _FRAMES)
        for each in (sensor.stack, *sensor.levels, sensor.dark)
        if each is not None
    ]
    groups = tuple((at,) for at in range(stacks))
    trial = EngineTrial(engine, lambda group: samples[group[0]], groups, pixels, 0.0)
    with trial.compiling(estimator := _estimator(trial, model)):
        return jax.tree.map(lambda leaf: leaf[:_PIXELS], trial.fit(estimator)), sensor.truth


@np.errstate(all="ignore")  # a faulty card gives any values
def _of_model(model: str, surveyed: int, engine: Engine, strip: list[PatchSamples]) -> str | None:
    verdict, truth = _fitted(model, surveyed, engine, len(strip))
    ok = (verdict.status == 0) & (np.column_stack(verdict.evidence.form) == MODELS[model].form).all(1)
    if ok.mean() < _LEAST_OK:
        return f"the {model} model fitted only {ok.mean():.0%} of {_PIXELS} sound simulated pixels"
    for name in ("gain", "bias", "read_noise", "exposure"):
        value, error = (each[name].reshape(_PIXELS, -1)[ok, 0] for each in (verdict.values, verdict.errors))
        off = np.abs(value - getattr(truth, name)[0, ok]) / error
        scatter = np.sqrt(np.mean(off**2))
        if not (_SCATTER[0] < scatter < _SCATTER[1] and off.max() < _FURTHEST):
            return (
                f"under the {model} model, the {name} of {_PIXELS} simulated pixels lies {scatter:.3g} "
                f"standard errors rms from the truth, and up to {off.max():.3g}"
            )
    return None


def _of_binning(
    surveyed: int, level: float, stack: int, grid: Grid, engine: Engine, strip: list[PatchSamples]
) -> str | None:
    """The run's own first frames, since binning is compiled for their number and type."""
    pixels = min(surveyed, strip[0].pixels)
    included = np.arange(engine.batch) < pixels
    expected = engine.bin_on_host(strip, slice(0, pixels)).pooled(stack, included, grid)
    sent = Packed(engine.traffic.send(included[None].astype(np.float32), engine.device), (None, ()))
    found = engine.pooled(engine.fill([strip], strip[0].pixels, level), sent, stack, grid)
    if (moved := np.abs(np.cumsum(found - expected)).max()) > _MISPLACED * expected.sum():
        return f"its binning differs from the host's in {moved:,} of {expected.sum():,} samples"
    return None


def proofs(models: Iterable[str], surveyed: int, level: float, stack: int, grid: Grid) -> dict[str, Proof]:
    """They keep to the run's stacks and to the ``grid`` of its pooled ``stack``, and so compile nothing."""
    of_models = {model: functools.partial(_of_model, model, surveyed) for model in models}
    return {**of_models, "binning": functools.partial(_of_binning, surveyed, level, stack, grid)}
