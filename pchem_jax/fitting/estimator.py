"""A pixel's whole fit, from histograms to verdict, in stages that are compiled apart."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from pchem_jax._xla.gathering import Lanes
from pchem_jax._xla.over_bins import at_any_length
from pchem_jax.fitting.features import UNFITTABLE, find_features, flags
from pchem_jax.fitting.search import Outcome, no_outcome, search
from pchem_jax.fitting.verdict import Verdict, verdict
from pchem_jax.histogram.table import Table
from pchem_jax.models.paper_start import paper_start
from pchem_jax.models.pixel import Features, Pixel
from pchem_jax.models.priors import Gaussian, Priors
from pchem_jax.models.registry import MODELS
from pchem_jax.models.starts import through_means
from pchem_jax.parameters import Parameters
from pchem_jax.status import Status

StartChoice: TypeAlias = Literal["auto", "paper"] | Parameters
"""`Parameters` are in DN above the pixel's reference, with NaN for the exposures that are not given."""

Stage: TypeAlias = Callable[..., Any]
"""``stage(lanes, table, priors, *more)``, for one pixel. The parts of a plain tuple are handed on apart."""

_paper_start = at_any_length(paper_start)


class Prepared(NamedTuple):
    features: Features
    given: Parameters  # the user's start, in bins; NaN for none


def _pixel(lanes: Lanes, table: Table, priors: Priors, prepared: Prepared) -> Pixel:
    window = table.spans[0].window
    offset = table.level + window.middle + window.first_bin
    spacing = Gaussian(*(each / table.unit for each in priors.terms["spacing"]))
    priors = priors._replace(terms=priors.terms | {"spacing": spacing})
    return Pixel(table.histograms(lanes), offset, table.unit, table.medians, *prepared, priors)


def _live(table: Table, features: Features) -> Bool[Array, ""]:
    return (table.row >= 0) & (features.status & (UNFITTABLE | Status.NO_PEAKS) == 0)


def prepare(lanes: Lanes, table: Table, priors: Priors) -> tuple[Prepared, Outcome]:
    none, features = jnp.float32(jnp.nan), find_features(table, table.histograms(lanes), priors)
    return Prepared(features, Parameters(none * table.frames, none, none, none)), no_outcome(len(table.spans))


def _started(features: Features, start: Parameters, priors: Priors) -> Prepared:
    """The exposures that a start lacks come from the stacks' means. A pixel without a start is not fitted."""
    exposure, gain, bias, sigma = start
    filled = through_means(gain, bias, sigma**2, features.moments, priors)
    filled = filled._replace(exposure=jnp.where(jnp.isnan(exposure), filled.exposure, exposure))
    startless = ~jnp.isfinite(gain + bias + sigma) & (features.status & UNFITTABLE == 0)
    return Prepared(features._replace(status=features.status | flags((Status.NO_PEAKS, startless))), filled)


def start_as_given(
    lanes: Lanes, table: Table, priors: Priors, prepared: Prepared, start: Parameters
) -> Prepared:
    window, unit = table.spans[0].window, table.unit
    bias = (start.bias - window.middle - window.first_bin) / unit
    return _started(
        prepared.features, Parameters(start.exposure, start.gain * unit, bias, start.sigma / unit), priors
    )


def start_as_the_paper(lanes: Lanes, table: Table, priors: Priors, prepared: Prepared) -> Prepared:
    features, none = prepared
    live, histograms = _live(table, features), table.histograms(lanes)
    start = _paper_start(live, histograms, features.raw.lead, none._replace(exposure=none.gain))
    return _started(features, start._replace(exposure=none.exposure.at[0].set(start.exposure)), priors)


@dataclasses.dataclass(frozen=True)
class Fitting:
    """The stage that fits one model. Its two halves let a CPU list the pixels, and then take them in turn."""

    model: str

    @property
    def __name__(self) -> str:
        return f"fit_{self.model}"

    def needed(
        self, lanes: Lanes, table: Table, priors: Priors, prepared: Prepared, earlier: Outcome
    ) -> Array:
        pixel = _pixel(lanes, table, priors, prepared)
        return _live(table, prepared.features) & MODELS[self.model].needed(pixel, earlier.fit)

    def climb(
        self,
        lanes: Lanes,
        table: Table,
        priors: Priors,
        prepared: Prepared,
        earlier: Outcome,
        wanted: Any = True,
    ) -> Outcome:
        return search(
            MODELS[self.model], jnp.asarray(wanted), _pixel(lanes, table, priors, prepared), earlier
        )

    def __call__(self, *given: Any) -> Outcome:
        return self.climb(*given, wanted=self.needed(*given))  # type: ignore[misc]


def conclude(
    lanes: Lanes, table: Table, priors: Priors, prepared: Prepared, outcome: Outcome
) -> tuple[Verdict, Array]:
    """The verdict, and whether the pixel has a gain."""
    judged = verdict(_pixel(lanes, table, priors, prepared), outcome, table.spans[0].window)
    return judged, jnp.isfinite(judged.values["gain"])


class Estimator(NamedTuple):
    """How every pixel of a sensor is fitted."""

    priors: Priors
    model: str = "paper"  # the sensor's
    challengers: tuple[str, ...] = ()  # the models that a pixel may need instead
    dark_offset: float = 0.0  # DN, which is taken from the dark stack

    def having(self, **priors: Any) -> "Estimator":
        return self._replace(priors=self.priors.having(**priors))

    def under(self, model: str) -> "Estimator":
        return self._replace(model=model).having(form=MODELS[model].form)

    @property
    def models(self) -> list[str]:
        """The paper's model takes the pixels in which the camera's sees no peaks."""
        return (
            ["free"] if self.model == "free" else [*dict.fromkeys([self.model, "paper", *self.challengers])]
        )

    @property
    def stages(self) -> list[Stage]:
        """Those after `prepare`."""
        return [*map(Fitting, self.models), conclude]

    def corrected(self, table: Table) -> Table:
        if not self.dark_offset:
            return table
        *lit, dark = table.spans
        window = dark.window._replace(edge=dark.window.edge - np.float32(self.dark_offset))
        return table._replace(spans=(*lit, dark._replace(window=window)))

    def fit(self, run: Callable[..., Any], start: StartChoice) -> Any:
        """``run(stage, *more)`` applies a stage: to one pixel, or compiled to a batch, without waiting."""
        prepared, outcome = run(prepare)
        if isinstance(start, Parameters):
            prepared = run(start_as_given, prepared, start)
        elif start == "paper":
            prepared = run(start_as_the_paper, prepared)
        for stage in self.stages:
            outcome = run(stage, prepared, outcome)
        return outcome
