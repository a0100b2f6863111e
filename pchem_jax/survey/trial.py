"""What the survey is handed: some pixels that are binned once, and can then be fitted in several ways."""

from contextlib import AbstractContextManager
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from jaxtyping import Float

from pchem_jax.fitting.estimator import Estimator
from pchem_jax.fitting.verdict import Verdict
from pchem_jax.models.spectrum import SensorComb

Groups: TypeAlias = tuple[tuple[int, ...], ...]
"""For each histogram of a fit, in its order, the stacks that it holds, by their places among the roles."""


class Found(NamedTuple):
    """The comb in the spectrum summed over the pixels."""

    comb: SensorComb
    error: float  # of its gain, relative
    strength: float  # in one pixel of the lead


class Trial(Protocol):
    groups: Groups
    pixels: int
    stacks: int
    level: float  # the sensor's, DN

    @property
    def found(self) -> Found | None:
        """In the first histogram."""

    def regrouped(self, groups: Groups) -> "Trial":
        """The same pixels, in other histograms."""

    def fit(self, estimator: Estimator, *, few: bool = False) -> Verdict:
        """With ``few``, only some 128 pixels are fitted, and the others are left without values."""

    def histograms(
        self, stack: int, rows: np.ndarray
    ) -> tuple[Float[np.ndarray, "pixels bins"], Float[np.ndarray, "pixels bins"]]:
        """The centre of each bin, in DN, and its count, for the pixels ``rows``."""

    def compiling(self, estimator: Estimator) -> AbstractContextManager[None]:
        """Meanwhile, get ready for an estimator that will probably be needed."""


class Attempt(NamedTuple):
    estimator: Estimator
    seen: Verdict

    @classmethod
    def of(cls, trial: Trial, estimator: Estimator, *, few: bool = False) -> "Attempt":
        return cls(estimator, trial.fit(estimator, few=few))
