"""The samples of some pixels in one stack, a bounded chunk of frames at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Protocol, TypeAlias

import numpy as np
from jaxtyping import Float, Int, Real

from pchem_jax.files.readers import Stack
from pchem_jax.pipeline.stopwatch import Stopwatch

PROBE_FRAMES = 1024
"""Quantiles and drift are taken from at most this many evenly spaced frames."""

Patch: TypeAlias = tuple[slice, slice]
Chunk: TypeAlias = Real[np.ndarray, "frames pixels"]


class Samples(Protocol):
    """What binning needs: the values, how often each occurs, and a fair sample of them."""

    @property
    def count(self) -> float: ...
    @property
    def dtype(self) -> np.dtype: ...
    @property
    def weights(self) -> Float[np.ndarray, " frames"] | None: ...
    def chunks(self) -> Iterator[Chunk]: ...
    def probe(self) -> Chunk: ...


@dataclass(frozen=True)
class Source:
    """A stack, with what the survey has learnt of it."""

    stack: Stack
    skipped: Int[np.ndarray, " skipped"] = field(default_factory=lambda: np.zeros(0, int))
    unit_step: bool = False  # integers that use every code

    @property
    def frames(self) -> int:
        return self.stack.shape[0] - len(self.skipped)


class PatchSamples:
    """Patches of a stack, side by side. Frames that fit in one chunk are read only once."""

    weights = None

    def __init__(self, source: Source, patches: Sequence[Patch], chunk_frames: int) -> None:
        self.source, self.patches, self.chunk_frames = source, patches, chunk_frames
        self.count, self.dtype, self.watch = source.frames, source.stack.dtype, Stopwatch()
        self._whole: Chunk | None = None
        self._probe: Chunk | None = None

    def _read(self, frames: slice) -> Chunk:
        with self.watch.stage("read"):
            parts = self.source.stack.read_patches(frames, self.patches)
            parts = [part.reshape(len(part), -1) for part in parts]
        chunk = parts[0] if len(parts) == 1 else np.concatenate(parts, 1)
        if len(self.source.skipped):
            chunk = chunk[~np.isin(np.arange(frames.start, frames.stop, frames.step), self.source.skipped)]
        return chunk

    def chunks(self) -> Iterator[Chunk]:
        total = self.source.stack.shape[0]
        if total <= self.chunk_frames:
            if self._whole is None:
                self._whole = self._read(slice(0, total, 1))
            yield self._whole
            return
        for first in range(0, total, self.chunk_frames):
            chunk = self._read(slice(first, min(first + self.chunk_frames, total), 1))
            if len(chunk):
                yield chunk

    @property
    def _stride(self) -> int:
        return -(-self.count // PROBE_FRAMES) | 1  # odd, so alternating frames both show

    def probe_frames(self) -> Int[np.ndarray, " frames"]:
        return np.delete(np.arange(self.source.stack.shape[0]), self.source.skipped)[:: self._stride]

    def probe(self) -> Chunk:
        if self._probe is None:
            parts, seen = [], 0
            for chunk in self.chunks():
                part = chunk[-seen % self._stride :: self._stride]
                parts.append(part if chunk is self._whole else part.copy())
                seen += len(chunk)
            self._probe = parts[0] if len(parts) == 1 else np.concatenate(parts)
        return self._probe


class CountedValues:
    """One histogram that a user made: ascending values, and how often each occurs."""

    def __init__(self, values: Float[np.ndarray, " frames"], counts: Float[np.ndarray, " frames"]) -> None:
        self.values, self.weights, self.count, self.dtype = values, counts, float(counts.sum()), values.dtype

    def chunks(self) -> Iterator[Chunk]:
        yield self.values[:, None]

    def probe(self) -> Chunk:
        ranks = (np.arange(PROBE_FRAMES) + 0.5) * (self.count / PROBE_FRAMES)
        return self.values[np.searchsorted(np.cumsum(self.weights), ranks), None]
