"""The figures that cameras are compared by, from finished maps. docs/datasheet.md defines each one."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple, NotRequired, TypedDict

import numpy as np
from jaxtyping import Bool, Float, Shaped

from pchem_jax.parameters import Camera, Parameters
from pchem_jax.results.model import fitted_model, map_name
from pchem_jax.sensor.nonuniformity import ImageSums, Nonuniformity, Variance
from pchem_jax.sensor.statistics import (
    FEWEST_PIXELS,
    MapSample,
    Values,
    median,
    only_flags,
    robust_spread,
    selection,
    thinned,
)
from pchem_jax.status import Status

UNITS = {
    "system_gain": "DN/e-",
    "dsnu": "e-",
    "prnu": "fraction",
    "read_noise_median": "e-",
    "read_noise_rms": "e-",
    "dark_current": "e-/s",
    "error_rate": "fraction",
    "bend": "e-",
    "loss": "fraction",
    "hot": "fraction",
    "telegraph": "fraction",
    "dead": "fraction",
}
PARTS = ("rows", "columns", "pixels")

_HOT_RATIO, _HOT_EXCESS = 10.0, 0.1  # over the median dark exposure: a factor, and e- a frame
_DEAD_RATIO = 0.1  # of the median signal
_SURE = 5.0  # standard errors
_PEAKLESS = 0.6  # e- of read noise, above which the dark signal cannot be told from the bias
_BAND = 2**18  # pixels
_STEPS = 4096  # in a table over the root of the exposure
_RATED = 256  # pixels whose error rate is worked out
_Z = np.linspace(-5, 12, 341)
_LOG_TAIL = np.log([math.erfc(z / math.sqrt(2)) / 2 for z in _Z])

_NEEDS_PIXELS = f"It needs at least {FEWEST_PIXELS} pixels whose fit can be trusted."
_NEEDS_DARK = "It needs a dark stack (--dark)."
_NEEDS_PEAKS = "It needs electron peaks: without them the dark signal cannot be told from the bias."


class Entry(TypedDict):
    value: float | None
    stderr: float | None
    unit: str
    needs: NotRequired[str]  # why there is no value
    note: NotRequired[str]  # what the value holds for
    rows: NotRequired["Entry"]
    columns: NotRequired["Entry"]
    pixels: NotRequired["Entry"]


Figure = tuple[float, float] | str
"""A value and its standard error, or a sentence on what it needs."""


def _entry(name: str, figure: Figure) -> Entry:
    if not isinstance(figure, str) and math.isfinite(sum(figure)):
        return {"value": float(figure[0]), "stderr": float(figure[1]), "unit": UNITS[name]}
    needs = figure if isinstance(figure, str) else _NEEDS_PIXELS
    return {"value": None, "stderr": None, "unit": UNITS[name], "needs": needs}


def _split_entry(name: str, total: Figure, parts: dict[str, Figure]) -> Entry:
    lacking = total if isinstance(total, str) else "It needs trusted pixels in several rows and columns."
    rows, columns, pixels = (_entry(name, parts.get(part, lacking)) for part in PARTS)
    return {**_entry(name, total), "rows": rows, "columns": columns, "pixels": pixels}


class _Maps:
    """Some pixels of every map, each read at most once."""

    def __init__(self, summary: dict[str, Any], sample: MapSample, span: range | None = None) -> None:
        self.summary, self._sample, self._span = summary, sample, span
        self._read: dict[str, np.ndarray] = {}

    def __getitem__(self, name: str) -> Shaped[np.ndarray, " pixels"]:
        if name not in self.summary["units"]:
            raise KeyError(name)
        if self._span is None:
            return self._sample[name]
        if name not in self._read:
            self._read[name] = self._sample.read(name, self._span.start, self._span.stop)
        return self._read[name]

    def get(self, name: str, neutral: float) -> Values | float:
        """A map of the camera model, or just its ``neutral`` value if no pixel departs from that."""
        if name not in self.summary["units"] or ((values := self[name]) == neutral).all():
            return neutral
        return np.where(np.isnan(values), neutral, values)

    def measured(self) -> Bool[np.ndarray, " pixels"]:
        """Leaving out noisy pixels, or those whose variance came out low, would flatter the sensor."""
        joint = len(self.summary["inputs"]) > 1
        return only_flags(self["status"], Status.NOISY | Status.PEAKS_UNRESOLVED * joint)

    def telegraph(self) -> tuple[Values | float, Values | float]:
        """The mean and the variance that telegraph noise adds, in electrons."""
        if isinstance(step := self.get("telegraph_step", 0.0), float):
            return 0.0, 0.0
        share = self.get("telegraph_share", 0.0)
        mean = step * share * self.get("telegraph_balance", 0.0)
        return mean, step**2 * share - mean**2


class _Sensor(NamedTuple):
    """What every figure starts from."""

    gain: float
    gain_error: float  # relative
    own_gains: bool  # each pixel's gain is known well enough to turn its own DN into electrons
    peaks: bool
    frames: dict[str, int]  # by role
    lit: str  # the role of the brightest stack
    medians: dict[str, float]  # by the name of the map


def _sensor(summary: dict[str, Any]) -> _Sensor | None:
    if not (spread := summary["statistics"]["gain_spread"]):
        return None
    medians = {name: found["median"] or 0.0 for name, found in summary["statistics"]["maps"].items()}
    frames = {source["role"]: source["frames_used"] for source in summary["inputs"]}
    return _Sensor(
        spread["sensor_gain"],
        spread["sensor_gain_stderr"] / spread["sensor_gain"],
        spread["noise"] < max(0.02, spread["true"] / 2),
        medians["sigma"] * spread["sensor_gain"] < _PEAKLESS,
        frames,
        max(frames.keys() - {"dark"}, key=lambda role: (medians[map_name("exposure", role)], role)),
        medians,
    )


def _poisson(k: Float[np.ndarray, "... k"], exposure: Values) -> Float[np.ndarray, "n k"]:
    """Normalised over the ascending ``k`` that are given; exact where they are consecutive."""
    strides = np.diff(k, prepend=k[..., :1])
    logs = np.cumsum(strides * np.log(exposure[:, None] / np.maximum(k - (strides - 1) / 2, 1)), 1)
    weights = np.exp(logs - logs.max(1, keepdims=True))
    return np.asarray(weights / weights.sum(1, keepdims=True))


def _moments(maps: _Maps, role: str) -> tuple[Values, Values]:
    """The mean and the variance of the place of a stack's peaks, in each pixel's own electrons."""
    exposure = maps[map_name("exposure", role)]
    variance = exposure * maps.get(map_name("dispersion", role), 1.0)
    if isinstance(bend := maps.get("bend", 0.0), float):
        return exposure, variance
    shape = maps.summary["model"]["bend_shape"]
    roots, k = np.linspace(1e-3, math.sqrt(2 * len(shape) + 12), 96), np.arange(4.0 * len(shape) + 48)
    bent = _poisson(k, roots**2) @ np.interp(k, np.arange(len(shape)), shape)
    # The covariance of a Poisson variable with a function of it is the variance times the mean's slope.
    fine, index = np.linspace(0, roots[-1], _STEPS + 1), np.sqrt(exposure) * float(_STEPS / roots[-1]) + 0.5
    index = np.fmin(index, _STEPS).astype(np.intp)
    share, slope = (
        np.interp(fine, roots, table).astype(exposure.dtype).take(index)
        for table in (bent, np.gradient(bent, roots**2))
    )
    return exposure + bend * share, variance * (1 + bend * slope) ** 2


def _bands(sample: MapSample, summary: dict[str, Any]) -> Iterator[tuple[int, _Maps]]:
    rows, columns = sample.shape
    for top in range(0, rows, height := max(_BAND // columns, 1)):
        yield top, _Maps(summary, sample, range(top * columns, min(top + height, rows) * columns))


class _Images(NamedTuple):
    """The mean images, in the sensor's electrons above the median bias, and the pixels that stand out."""

    dark: Nonuniformity | None
    lit: Nonuniformity | None
    hot: int
    blind: int


def _hot_pixels(maps: _Maps, sensor: _Sensor) -> int:
    usual = sensor.medians["dark_exposure"]
    found = np.flatnonzero(maps["dark_exposure"] > max(_HOT_RATIO * usual, usual + _HOT_EXCESS))
    sure = maps["dark_exposure"][found] - usual > _SURE * maps["dark_exposure_stderr"][found]
    void = Status.STUCK | Status.NO_DATA | Status.NO_PEAKS | Status.PEAKS_UNRESOLVED | Status.NOISY
    return int(np.count_nonzero(sure & (maps["status"][found] & int(void) == 0)))


def _images(sample: MapSample, summary: dict[str, Any], sensor: _Sensor) -> _Images:
    dark_sums, lit_sums, hot, blind = ImageSums(sample.shape), ImageSums(sample.shape), 0, 0
    level = sensor.medians[map_name("exposure", sensor.lit)]
    signal = level - sensor.medians.get("dark_exposure", 0.0)
    for top, maps in _bands(sample, summary):
        scale, (shift, jumps) = sensor.gain / maps["gain"], maps.telegraph()
        dark = (maps["bias"] - sensor.medians["bias"]) * sensor.gain + shift * scale
        read = np.square(maps["sigma"] * sensor.gain) + jumps * scale**2
        mean, variance = _moments(maps, sensor.lit)
        lit, lit_noise = dark + mean * scale, (read + variance * scale**2) / sensor.frames[sensor.lit]
        dark_noise = np.square(maps["bias_stderr"] * sensor.gain)
        if frames := sensor.frames.get("dark"):
            mean, variance = _moments(maps, "dark")
            # The lit stacks' peaks help to place the bias, so the fit can beat the mean of the dark frames.
            dark_noise = np.fmin(dark_noise, read / frames) if sensor.peaks else read / frames
            dark, dark_noise = dark + mean * scale, dark_noise + variance * scale**2 / frames
            hot += _hot_pixels(maps, sensor)
            faint = np.flatnonzero(lit - dark < _DEAD_RATIO * signal)
            sure = signal - (lit - dark)[faint] > _SURE * np.sqrt(
                dark_noise[faint] + lit_noise[faint] + signal / sensor.frames[sensor.lit]
            )
            alive = maps["status"][faint] & int(Status.STUCK | Status.NO_DATA | Status.SATURATED) == 0
            blind += int(np.count_nonzero(sure & alive))
        chosen = maps.measured().reshape(-1, sample.shape[1])
        for sums, image, noise in ((dark_sums, dark, dark_noise), (lit_sums, lit - level, lit_noise)):
            sums.add(top, image.reshape(chosen.shape), noise.reshape(chosen.shape), chosen)

    common = summary.get("checks", {}).get("common_noise") or {}
    shared = [(common.get(kind) or 0.0) ** 2 for kind in ("row", "frame")]
    dark_image, lit_image = (
        sums.result(*(variance / sensor.frames.get(role, sensor.frames[sensor.lit]) for variance in shared))
        for sums, role in ((dark_sums, "dark"), (lit_sums, sensor.lit))
    )
    return _Images(dark_image, lit_image and lit_image._replace(mean=lit_image.mean + level), hot, blind)


def _nonuniformities(images: _Images, sensor: _Sensor) -> dict[str, Entry]:
    dark, lit = images.dark, images.lit
    faintest = min(
        sensor.frames,
        key=lambda role: sensor.medians[map_name("exposure", role)] - math.log(sensor.frames[role]),
    )
    zeros = sensor.frames[faintest] * math.exp(-sensor.medians[map_name("exposure", faintest)])
    if dark is None or lit is None or not ("dark" in sensor.frames or (sensor.peaks and zeros >= 10)):
        needs = _NEEDS_PIXELS if dark is None or lit is None else _NEEDS_DARK
        return {name: _split_entry(name, needs, {}) for name in ("dsnu", "prnu")}

    def in_electrons(variance: Variance) -> Figure:
        value, error = variance.root()
        return value, math.hypot(error, value * sensor.gain_error)

    def relative(variance: Variance) -> Figure:
        value, error = variance.root()
        return value / signal, error / signal

    signal = lit.mean - dark.mean
    dsnu = _split_entry("dsnu", in_electrons(dark.total), {k: in_electrons(v) for k, v in dark.parts.items()})
    if "dark" not in sensor.frames:
        dsnu["note"] = "Without a dark stack this is the spread of the bias alone."
    if signal <= 0 or lit.total.less(dark.total).stderr > (0.1 * signal) ** 2 + lit.total.value:
        return {"dsnu": dsnu, "prnu": _split_entry("prnu", "It needs more light.", {})}
    parts = {part: relative(lit.parts[part].less(dark.parts[part])) for part in lit.parts if dark.parts}
    prnu = _split_entry("prnu", relative(lit.total.less(dark.total)), parts)
    electrons = f"{signal:,.0f}" if signal >= 100 else f"{signal:.2g}" if signal < 10 else f"{signal:.0f}"
    prnu["note"] = f"Measured at {electrons} e- a frame. It includes any unevenness of the light."
    return {"dsnu": dsnu, "prnu": prnu}


def _median(values: Values, shared_error: float = 0.0) -> Figure:
    if (count := np.count_nonzero(np.isfinite(values))) < FEWEST_PIXELS:
        return _NEEDS_PIXELS
    return median(values), math.hypot(1.2533 * robust_spread(thinned(values)) / count**0.5, shared_error)


def _tail(z: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "n k"]:
    """The chance that a standard normal exceeds z. Importing SciPy for it would slow every start by 0.2 s."""
    return np.asarray(np.exp(np.interp(z, _Z, _LOG_TAIL)))


def _error_rates(pixels: Parameters, camera: Camera, noise: Values) -> Values:
    """Each peak's tails beyond its two thresholds, weighted by Poisson."""
    exposure, noise = np.maximum(pixels.exposure.astype(float), 1e-6), noise[:, None]
    stride = np.ceil(np.sqrt(exposure) / 2)[:, None]
    k = np.maximum(np.rint(exposure)[:, None] - 8 * stride, 0) + stride * np.arange(18)
    weights, shape = _poisson(k, exposure), np.asarray(camera.bend_shape)

    def threshold(below: Float[np.ndarray, "n k"]) -> tuple[Float[np.ndarray, "n k"], ...]:
        """Its distances from the peak ``below`` it and from the next one."""
        gap = 1 + camera.bend[:, None] * np.r_[np.diff(shape), 0][below.clip(0, len(shape) - 1).astype(int)]
        moved = noise**2 * np.log(np.maximum(below + 1, 1) / exposure[:, None]) / gap
        return gap / 2 + moved, gap / 2 - moved

    upper, lower = threshold(k)[0], np.where(k > 0, threshold(k - 1)[1], np.inf)

    def wrong(offset: Values) -> Values:
        tails = _tail((upper - offset[:, None]) / noise) + _tail((lower + offset[:, None]) / noise)
        return np.asarray((weights * tails).sum(1))

    step, share = camera.telegraph_step, camera.telegraph_share
    rates = wrong(0 * step)
    if share.any():
        up = (1 + camera.telegraph_balance) / 2
        rates = (1 - share) * rates + share * (up * wrong(step) + (1 - up) * wrong(-step))
    return rates


def _noise_figures(maps: _Maps, sensor: _Sensor) -> dict[str, Figure]:
    gain = maps["gain"] if sensor.own_gains else sensor.gain
    width = maps["sigma"] * gain
    variance = np.square(width) + maps.telegraph()[1]
    chosen = np.flatnonzero(maps.measured() & np.isfinite(variance))
    if len(chosen) < FEWEST_PIXELS:
        return {}
    variance = variance[chosen] if len(chosen) < len(variance) else variance
    # The noise of each estimate skews their median, by about the square of its relative size.
    few = thinned(chosen)
    error = math.hypot(sensor.gain_error, median(maps["sigma_stderr"][few] / maps["sigma"][few]) ** 2)
    noise = np.sqrt(variance)
    rms = math.sqrt(variance.mean(dtype=float))

    # Evenly spaced ranks of the noise stand for all pixels far better than a random few would.
    order = few[np.argsort(thinned(noise))]
    rated = order[((np.arange(count := min(_RATED, len(order))) + 0.5) * len(order) / count).astype(int)]
    rates = _error_rates(*fitted_model(maps, "stack", rated), width[rated].astype(float))
    rate = float(rates.mean())
    steepness = (1 - rate) * (1 + (0.5 / median(width[rated])) ** 2)
    sampling = float(rates.std()) * math.hypot(len(few) ** -0.5, 2 / count)
    return {
        "read_noise_median": _median(noise, rms * error),
        "read_noise_rms": (
            rms,
            math.hypot(float(variance.std()) / (2 * rms * len(chosen) ** 0.5), rms * error),
        ),
        "error_rate": (rate, math.hypot(sampling, rate * steepness * error)),
    }


def _dark_current(maps: _Maps, sensor: _Sensor) -> Figure:
    if "dark" not in sensor.frames:
        return "It needs a dark stack (--dark) and its integration time (--integration-time)."
    if not sensor.peaks:
        return _NEEDS_PEAKS
    if "dark_current" not in sensor.medians:
        return "It needs the integration time (--integration-time)."
    current = maps["dark_current"] if sensor.own_gains else maps["dark_current"] * sensor.gain / maps["gain"]
    chosen = selection(maps.measured() & np.isfinite(current))
    current, errors = current[chosen], maps["dark_current_stderr"][chosen]
    if len(current) < FEWEST_PIXELS:
        return _NEEDS_PIXELS
    # No estimate goes below zero, which raises the mean by up to this much.
    floor = float(np.mean(current < 0.01 * errors)) * median(thinned(errors))
    return float(current.mean(dtype=float)), math.hypot(float(current.std()) / len(current) ** 0.5, floor)


def _bend(maps: _Maps, sensor: _Sensor) -> Figure:
    model = maps.summary.get("model") or {}
    if "bend" in model.get("terms", ()):
        # The bend is what the first peaks gain on even ones, so an error in their spacing moves it.
        span = 1 + float(np.sum(1 - np.asarray(model["bend_shape"])))
        return _median(maps["bend"][maps.measured()], span * sensor.gain_error)
    if not sensor.peaks:
        return "It needs electron peaks."
    if model.get("asked") == "auto":
        return "The peaks showed no bend, so none was fitted. To measure it anyway, use --model camera."
    return "It needs the camera model (--model camera)."


def _share(count: int, pixels: int) -> Figure:
    """With the binomial error of one pixel more, so that finding none is not taken for certainty."""
    smoothed = (count + 1) / (pixels + 2)
    return count / pixels, math.sqrt(smoothed * (1 - smoothed) / pixels)


def _telegraph(sample: MapSample, summary: dict[str, Any], sensor: _Sensor) -> Figure:
    if (summary.get("model") or {"asked": "paper"})["asked"] == "paper":
        return "It needs a model with telegraph noise (--model auto)."
    count = sum(int(np.count_nonzero(band > 0)) for band in sample.bands("telegraph_step"))
    return _share(count, sample.pixels) if count or sensor.peaks else "It needs electron peaks."


def datasheet(sample: MapSample, summary: dict[str, Any]) -> dict[str, Entry]:
    """Reads the summary's ``units``, ``inputs``, ``statistics``, ``model`` and ``checks``."""
    figures: dict[str, Figure] = {}
    entries = {name: _split_entry(name, _NEEDS_PIXELS, {}) for name in ("dsnu", "prnu")}
    dead = sum(
        int(np.count_nonzero(band & int(Status.STUCK | Status.NO_DATA))) for band in sample.bands("status")
    )
    if sensor := _sensor(summary):
        with np.errstate(all="ignore"):  # flagged pixels hold any values
            maps, images = _Maps(summary, sample), _images(sample, summary, sensor)
            entries, figures = _nonuniformities(images, sensor), _noise_figures(maps, sensor)
            hot = _share(images.hot, sample.pixels) if sensor.peaks else _NEEDS_PEAKS
            figures |= {
                "system_gain": (1 / sensor.gain, sensor.gain_error / sensor.gain),
                "dark_current": _dark_current(maps, sensor),
                "bend": _bend(maps, sensor),
                "loss": "It needs a dark stack and at least two levels of known light (--light).",
                "hot": hot if "dark" in sensor.frames else _NEEDS_DARK,
                "telegraph": _telegraph(sample, summary, sensor),
            }
            if "loss" in summary["units"]:
                figures["loss"] = _median(maps["loss"][maps.measured()])
        dead += images.blind
    figures["dead"] = _share(dead, sample.pixels)
    return {name: entries.get(name) or _entry(name, figures.get(name, _NEEDS_PIXELS)) for name in UNITS}
