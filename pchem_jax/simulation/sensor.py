"""Drawing a sensor's pixels, and frames from them."""

import os
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int, UInt

from pchem_jax.errors import InputError
from pchem_jax.simulation.settings import DEFECTS, Settings, settings_from

_SAMPLES_AT_ONCE = 2**20
_NOISY = 1.0  # e- of read noise in a noisy pixel
_FLICKER = 0.6  # a flickering pixel's exposure is this much up or down
_TELEGRAPH_SHARE = 0.35  # of the frames, in the upper state
_COSMIC_RAY = (30.0, 3000.0)  # e-
_SPACING_SETTLES = 3.0  # electrons


@dataclass(frozen=True)
class Truth:
    """Each pixel's true values, under the names and units of `SensorMaps`."""

    gain: Float[np.ndarray, "rows columns"]
    bias: Float[np.ndarray, "rows columns"]
    sigma: Float[np.ndarray, "rows columns"]
    read_noise: Float[np.ndarray, "rows columns"]
    exposure: Float[np.ndarray, "rows columns"]
    dark_exposure: Float[np.ndarray, "rows columns"]
    defects: dict[str, Bool[np.ndarray, "rows columns"]]


@dataclass(frozen=True)
class Simulation:
    stack: UInt[np.ndarray, "frames rows columns"]
    dark: UInt[np.ndarray, "dark_frames rows columns"] | None
    truth: Truth


def _draw_truth(settings: Settings) -> Truth:
    s, random = settings, np.random.default_rng([settings.seed, 0])

    def log_normal(median: Any, width: float) -> np.ndarray:
        drawn: np.ndarray = np.asarray(median) * np.exp(width * random.standard_normal(s.shape))
        return drawn

    gain, noise = log_normal(s.gain, s.gain_spread), log_normal(s.read_noise, s.read_noise_spread)
    exposure = log_normal(s.exposure, s.exposure_spread)
    bias = np.asarray(s.bias) + s.bias_spread * random.standard_normal(s.shape)
    bias += s.column_spread * random.standard_normal(s.shape[1])
    kind = np.searchsorted(np.cumsum([getattr(s, name) for name in DEFECTS]), random.random(s.shape), "right")
    defects = {name: kind == index for index, name in enumerate(DEFECTS)}
    sigma = np.maximum(np.where(defects["noisy"], _NOISY, noise) / gain, 12**-0.5)
    exposure = np.where(defects["saturated"], np.maximum(2**s.bits - 1 - bias, 0) * gain, exposure)
    return Truth(gain, bias, sigma, sigma * gain, exposure, np.asarray(s.dark_exposure) + 0 * gain, defects)


def _poisson(
    random: np.random.Generator, exposure: Float[np.ndarray, "frames pixels"]
) -> Int[np.ndarray, "frames pixels"]:
    """Poisson numbers. Under even light they come from a table, several times faster and just as exact."""
    mean = exposure.flat[0]
    if not 0 < mean < 100 or (exposure != mean).any():
        return random.poisson(exposure)
    k = np.arange(300)
    cumulative = np.exp(k * np.log(mean) - mean - np.log(k.clip(1)).cumsum()).cumsum() * 2**16
    edges = np.searchsorted(cumulative[:-1], np.arange(2**16 + 1)).astype(np.int16)
    cells = random.integers(2**16, size=exposure.size, dtype=np.uint16)
    electrons = np.where(edges[:-1] == edges[1:], edges[:-1], -1).astype(np.int16)[cells]
    split = np.flatnonzero(electrons < 0)  # cells that hold more than one value
    electrons[split] = np.searchsorted(cumulative[:-1], cells[split] + random.random(len(split)))
    return electrons.reshape(exposure.shape)


class Sensor:
    """A drawn sensor. Its frames depend on the settings alone, not on the threads that make them."""

    def __init__(self, settings: Settings) -> None:
        self.settings, self.truth = settings, _draw_truth(settings)
        self.dtype = np.dtype(np.uint16 if settings.bits <= 16 else np.uint32)
        truth, random = self.truth, np.random.default_rng([settings.seed, 1])
        self._where = {name: np.flatnonzero(mask) for name, mask in truth.defects.items()}
        self._steps = settings.telegraph_step * random.uniform(0.75, 1.25, len(self._where["telegraph"]))
        self._real = np.float32 if settings.bits <= 16 else np.float64
        self._spacing, self._bias = (part.ravel().astype(self._real) for part in (1 / truth.gain, truth.bias))
        self._noise = np.sqrt(np.maximum(truth.sigma**2 - 1 / 12, 0)).ravel().astype(self._real)

    def _draw(
        self, first: int, count: int, total: int, dark: bool
    ) -> UInt[np.ndarray, "frames rows columns"]:
        s, where = self.settings, self._where
        random = np.random.Generator(np.random.SFC64([s.seed, 2 + dark, first]))
        time = ((np.arange(first, first + count) + 0.5) / total - 0.5)[:, None]
        exposure = (self.truth.dark_exposure if dark else self.truth.exposure).ravel()
        exposure = exposure * (1 + (0 if dark else s.light_drift) * time)
        exposure[:, where["flickering"]] *= 1 + _FLICKER * random.choice(
            [-1, 1], (count, len(where["flickering"]))
        )
        signal: Any = _poisson(random, exposure).astype(self._real)
        if s.uneven_spacing:
            signal += (
                s.uneven_spacing * np.expm1(-signal / _SPACING_SETTLES) / np.expm1(-1 / _SPACING_SETTLES)
            )
        signal[:, where["telegraph"]] += self._steps * (
            random.random((count, len(self._steps))) < _TELEGRAPH_SHARE
        )
        hits = random.integers(signal.size, size=random.binomial(signal.size, s.cosmic_rays))
        signal.reshape(-1)[hits] += np.exp(
            random.uniform(np.log(_COSMIC_RAY[0]), np.log(_COSMIC_RAY[1]), len(hits))
        )
        signal *= self._spacing
        signal += self._noise * random.standard_normal(signal.shape, self._real)
        signal += self._bias
        signal += (s.bias_drift * time).astype(self._real)
        signal[:, where["stuck"]] = self._bias[where["stuck"]]
        frames: np.ndarray = np.rint(signal, out=signal).clip(0, 2**s.bits - 1, out=signal).astype(self.dtype)
        return frames.reshape(count, *s.shape)

    def blocks(self, *, dark: bool = False) -> Iterator[UInt[np.ndarray, "frames rows columns"]]:
        """The lit or the dark stack, a few frames at a time."""
        total = self.settings.dark_frames if dark else self.settings.frames
        at_once, threads = max(_SAMPLES_AT_ONCE // len(self._bias), 1), min(os.cpu_count() or 1, 4)
        with ThreadPoolExecutor(threads) as executor:
            pending: deque[Future[np.ndarray]] = deque()
            for first in range(0, total, at_once):
                pending.append(executor.submit(self._draw, first, min(at_once, total - first), total, dark))
                if len(pending) > threads:
                    yield pending.popleft().result()
            yield from (future.result() for future in pending)

    def stack(self, *, dark: bool = False) -> UInt[np.ndarray, "frames rows columns"]:
        shape = (self.settings.dark_frames if dark else self.settings.frames, *self.settings.shape)
        try:
            stack, filled = np.empty(shape, self.dtype), 0
        except (MemoryError, ValueError):
            raise InputError(
                f"A stack of shape {shape} does not fit in memory. Use `pchem-jax simulate`."
            ) from None
        for block in self.blocks(dark=dark):
            stack[filled : filled + len(block)] = block
            filled += len(block)
        return stack


def simulate(preset: str | os.PathLike[str] | None = None, **settings: Any) -> Simulation:
    """Simulate a sensor, and return its lit ``stack``, its ``dark`` stack if asked for, and the ``truth``.

    ``preset`` is ``"jot"``, ``"quest"``, ``"quest-standard"`` or a TOML file, and ``settings`` override it:
    ``shape``, ``frames``, ``dark_frames``, ``seed``, ``gain``, ``bias``, ``read_noise``, ``exposure`` and
    ``dark_exposure`` (each of the last five a number or a map), their spreads, and defects. The manual's
    page on configuration lists them all.

    >>> simulate("jot", shape=(4, 6), frames=100).stack.shape
    (100, 4, 6)
    """
    sensor = Sensor(settings_from(preset, settings))
    return Simulation(
        sensor.stack(), sensor.stack(dark=True) if sensor.settings.dark_frames else None, sensor.truth
    )
