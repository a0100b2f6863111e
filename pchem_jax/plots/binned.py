"""One pixel's histogram, and its bins for display."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float


class Binned(NamedTuple):
    first: float  # the centre of the first bin
    width: float
    counts: Float[np.ndarray, " bins"]
    outside: int = 0  # samples beyond the bins

    @property
    def centres(self) -> Float[np.ndarray, " bins"]:
        return self.first + self.width * np.arange(len(self.counts))

    @property
    def edges(self) -> Float[np.ndarray, " edges"]:
        return self.first + self.width * (np.arange(len(self.counts) + 1) - 0.5)

    def tally(self, values: Float[np.ndarray, " values"]) -> Self:
        """The histogram of ``values`` in the same bins."""
        index = np.floor((values - self.first) / self.width + 0.5)
        inside = index[(index >= 0) & (index < len(self.counts))].astype(int)
        counts = np.bincount(inside, minlength=len(self.counts)).astype(float)
        return self._replace(counts=counts, outside=len(values) - len(inside))

    def merged(self, factor: int) -> Self:
        """With ``factor`` bins made into one."""
        counts = np.add.reduceat(self.counts, np.arange(0, len(self.counts), factor))
        first = self.first + (factor - 1) / 2 * self.width
        return self._replace(first=first, width=factor * self.width, counts=counts)

    def trimmed(self) -> Self:
        """Without far outliers, which would squeeze the rest into a corner."""
        low, high = np.searchsorted(self.counts.cumsum(), self.counts.sum() * np.array([0.003, 0.997]))
        margin = (high - low) // 4 + 3
        start = max(low - margin, 0)
        counts = self.counts[start : high + margin + 1]
        return self._replace(first=self.first + start * self.width, counts=counts)
