"""The survey from its fits to its checks, and the account of the model that the summary gives."""

from typing import NamedTuple

import numpy as np

from pchem_jax.fitting.estimator import Estimator
from pchem_jax.peaks import bend_shape
from pchem_jax.robust import median
from pchem_jax.rounding import counted, with_error
from pchem_jax.schema import NEEDED_GAIN, ModelAccount, SurveyChecks
from pchem_jax.status import Status
from pchem_jax.survey import choice, common_noise, drift, screening, steadiness
from pchem_jax.survey.sample import Survey
from pchem_jax.survey.selection import Asked, Selection, select_model
from pchem_jax.survey.trial import Groups, Trial

_SCATTERED = -4.0  # `BiasPrior.unusual` where the biases spread by over about half an electron
_ADDED_VARIANCE = 0.25  # e- squared from unsteady light, which is half way to another zero peak's odds
_SKEWED, _SURE = 0.7, 5.0  # standard errors of the third moment: in the typical pixel, and of that median
_MANY = 200  # pixels, which can agree on the wrong zero peak: at 15 e-, 3% of crosstalk is enough
_LAGGED = 0.15  # e- by which lag lifts the zero peak of a lit stack
_UNDECIDED = 0.85  # of the pixels with peaks
_PEAKLESS = 0.25  # the share of the pixels with peaks, under which the summary says that there are none


class Findings(NamedTuple):
    estimator: Estimator
    checks: SurveyChecks
    model: ModelAccount
    groups: Groups


def _checks(survey: Survey, selection: Selection) -> SurveyChecks:
    seen, values, (columns, fits) = selection.seen, selection.seen.values, selection.fits
    combs, enough = fits._replace(bias=fits.bias + values["bend"][columns] / fits.gain), len(columns) > 0
    alive = np.flatnonzero(seen.status & (Status.STUCK | Status.NO_DATA | Status.SATURATED) == 0)
    drifts = [
        drift.find_drift(
            samples.probe(), samples.probe_frames(), *((columns, combs) if enough else (alive, None))
        )
        for samples in survey.stacks
    ]
    gain, lead = median(values["gain"]), survey.stacks[selection.groups[0][0]]
    found = selection.comb
    return {
        "lag": 0.0 if selection.estimator.model == "free" else steadiness.lag(lead, alive),
        "comb": {"gain": float(found.comb.gain), "stderr": float(found.comb.gain * found.error)}
        if found
        else None,
        "drift": drifts,
        "spacing": selection.spacing,
        "common_noise": common_noise.find_common_noise(
            survey.ordered[-1], alive, gain, None if survey.dark else drifts[survey.order[-1]]
        ),
        "faults": selection.faults,
        "missed_peaks": float(np.mean(seen.evidence.missed_comb)),
    }


def _poisson_in_doubt(survey: Survey, checks: SurveyChecks, selection: Selection) -> bool:
    """Whether the sensor strays from the paper's model by enough to pass one peak off as another."""
    lead, added_variance = checks["drift"][selection.groups[0][0]], 0.0
    if lead and "light" in lead:
        added_variance = (
            lead["light"]["drifts"] * lead["light"]["range"] ** 2 / 12 + lead["light"]["flicker"] ** 2
        )
    skew = selection.seen.evidence.third[selection.seen.evidence.peaks, 0]
    strays = len(skew) > 0 and abs(median(skew)) > _SKEWED + _SURE / np.sqrt(len(skew))
    # Where neither a pixel's own data nor the others' agree on the zero peak, the few that seem to are lucky.
    undecided = (
        np.mean(selection.seen.status & Status.ZERO_PEAK_AMBIGUOUS != 0)
        > _UNDECIDED * selection.seen.evidence.peaks.mean()
    )
    bias = selection.estimator.priors.bias
    scattered = undecided and (bias.unusual < _SCATTERED or len(skew) > _MANY) and np.isfinite(bias.likeliest)
    lagging = checks["lag"] * median(selection.seen.values["exposure"][:, 0]) > _LAGGED
    return bool(added_variance > _ADDED_VARIANCE or selection.uneven or strays or scattered or lagging)


def _model_notes(selection: Selection, asked: Asked) -> list[str]:
    margin, camera = selection.margin, selection.estimator.model == "camera"
    if selection.estimator.priors.lends_gain:
        return [
            "The peaks are too faint in single pixels but show in the spectrum summed over them, so each "
            "pixel takes the sensor's gain, and its error allows for their difference."
        ]
    if selection.estimator.model == "free":
        why = "as was asked"
        if (sound := selection.poisson_sound) is not None:
            why = f"since Poisson weights describe only {sound:.0%} of the pixels"
        return [f"Each peak has a free weight, {why}: the gain rests on the peaks' places alone."]
    if selection.seen.evidence.peaks.mean() < _PEAKLESS and not camera:
        return [
            "Without peaks, a dispersion cannot be told from the gain. So the gain assumes that the "
            "electrons are Poisson and the response is linear, as photon transfer does."
        ]
    if not camera and choice.is_weak(selection.seen):
        return [
            "With so few electrons a bend of the first peaks hardly shows, and the gain is that of those "
            "peaks. A level of about 20 e- would show whether it holds above them."
        ]
    if margin is None:
        return ["The surveyed pixels showed no bend and no dispersion."] * (
            asked == "auto" and not selection.faults
        )
    if selection.estimator.dark_offset or not margin.pixels:
        return []
    return [
        f"A bend and a dispersion were tried on {counted(margin.pixels, 'pixel')}. They raised each one's "
        f"log-likelihood by {with_error(margin.size, margin.error)} more than chance would, and they are "
        f"needed once that exceeds {NEEDED_GAIN}."
    ]


def _model(selection: Selection, asked: Asked, *, dark: bool) -> ModelAccount:
    estimator, seen, camera = selection.estimator, selection.seen, selection.estimator.model != "paper"
    exposures = np.array([median(each) for each in (seen.values["exposure"] + selection.lower[:, None]).T])
    peaks, electrons = float(estimator.priors.bend_peaks), None
    curved, free = bool(estimator.priors.curved_to), estimator.model == "free"
    if np.isfinite(exposures).all():
        low, high = (
            max(each + side * 2 * abs(each) ** 0.5, 0)
            for each, side in ((exposures.min(), -1), (exposures.max(), 1))
        )
        lit = exposures[: len(exposures) - dark].min()
        low = min(max(lit - 2 * abs(lit) ** 0.5, peaks), high / 2) if camera else low
        if free:
            low, high = min(peaks, low), median(seen.evidence.highest)
        electrons = [int(low), max(int(np.ceil(high)), 1)]
    return {
        "name": estimator.model,
        "asked": asked,
        "terms": ["free weights"] * free
        + ["bend"] * camera
        + ["dispersion"] * (camera and not free)
        + ["curvature"] * curved,
        "bend_shape": bend_shape(peaks),
        "gain_at": round(float(estimator.priors.gain_at), 1) if curved else None,
        "curved_to": float(estimator.priors.curved_to) if curved else None,
        "gain_electrons": electrons,
        "shape_error": float(np.nan_to_num(median(seen.evidence.shape_error))) * camera,
        "evidence": selection.margin.as_evidence() if selection.margin and selection.margin.pixels else None,
        "lent_gain": bool(estimator.priors.lends_gain),
        "left_out": [{"input": at, "why": why} for at, why in sorted(selection.left_out.items())],
        "notes": _model_notes(selection, asked),
    }


def investigate(survey: Survey, trial: Trial, asked: Asked, *, pooled: bool) -> Findings:
    """``trial`` fits the survey's pixels."""
    with np.errstate(all="ignore"):  # flagged pixels hold any values
        selection = select_model(trial, survey.moments, asked, dark=survey.dark, pooled=pooled)
        if selection.seen.evidence.peaks.mean() < choice.MOSTLY_PEAKS:
            screening.refuse_counted(survey.stacks[0].probe(), survey.stacks[0].source.stack.name)
        checks = _checks(survey, selection)
        priors = selection.estimator.priors
        estimator = selection.estimator.having(
            poisson_in_doubt=pooled and _poisson_in_doubt(survey, checks, selection),
            doubts=priors.doubts._replace(gain=np.hypot(priors.doubts.gain, checks["lag"])),
        )
        return Findings(estimator, checks, _model(selection, asked, dark=survey.dark), selection.groups)
