"""A rival in Numba: histograms, a truncated grid, accelerated EM, and every core.

It is written for speed on this data alone. It takes 16-bit pixels that span under 256 codes and share one
gain to 15%, and gives no standard errors, flags or checks; it leaves no outliers out.
"""

import math

import numba
import numpy as np
from rival_numpy import TOLERANCE

BINS, BLOCK, FREQUENCIES, MOST_CYCLES = 256, 64, 16, 20
compiled = numba.njit(fastmath=True, error_model="numpy")


@compiled
def em_step(counts: np.ndarray, now: np.ndarray, out: np.ndarray, work: np.ndarray) -> float:
    """Write the next parameters to ``out``, and return the log-likelihood of ``now``.

    Each peak is laid over the bins near it, and its Gaussian comes from a recurrence, so bins need no exp.
    """
    exposure, spacing, bias, variance = now
    size = len(counts)
    work[:, :size] = 0
    density, first, second = work[0], work[1], work[2]
    reach, decay, weight = (
        5 * math.sqrt(variance) + 0.3 * spacing,
        math.exp(-1 / variance),
        math.exp(-exposure),
    )
    for k in range(min(int((size + reach - bias) / spacing) + 1, 200)):
        centre = bias + k * spacing
        low, high = max(int(centre - reach), 0), min(int(centre + reach) + 1, size)
        term = weight * math.exp(-0.5 * (low - centre) ** 2 / variance)
        ratio = math.exp((centre - low - 0.5) / variance)
        for index in range(low, high):
            at = np.uint64(index)
            density[at] += term
            first[at] += k * term
            second[at] += k * k * term
            term, ratio = term * ratio, ratio * decay
        weight *= exposure / (k + 1)
    n = a = b = c = sx = sxx = height = 0.0
    for x in range(size):
        share = counts[x] / (density[x] + 1e-30)
        n, sx, sxx = n + counts[x], sx + counts[x] * x, sxx + counts[x] * x * x
        a, b, c = a + share * first[x], b + share * second[x], c + share * first[x] * x
    for x in range(size):
        if counts[x]:
            height += counts[x] * math.log(density[x] + 1e-30)
    mean, exposure = sx / n, a / n
    covariance = c / n - mean * exposure
    spacing = covariance / (b / n - exposure**2)
    out[0], out[1], out[2] = exposure, spacing, mean - exposure * spacing
    out[3] = max(sxx / n - mean**2 - covariance * spacing, 0.1)
    return height - 0.5 * n * math.log(variance)


@compiled
def climb(counts: np.ndarray, now: np.ndarray, work: np.ndarray, steps: np.ndarray) -> float:
    """EM with SQUAREM's extrapolation (Varadhan and Roland), until a step gains less than the tolerance."""
    once, twice = steps[0], steps[1]
    best = -1e30
    for _ in range(MOST_CYCLES):
        before = em_step(counts, now, once, work)
        if before < best:  # the extrapolation overshot
            now[:] = twice
            before = em_step(counts, now, once, work)
        best = em_step(counts, once, twice, work)
        if best - before < TOLERANCE:
            break
        moved = bent = 1e-30
        for i in range(4):
            moved += (once[i] - now[i]) ** 2
            bent += (twice[i] - 2 * once[i] + now[i]) ** 2
        length = min(max(math.sqrt(moved / bent), 1.0), 30.0)
        for i in range(4):
            now[i] += 2 * length * (once[i] - now[i]) + length**2 * (twice[i] - 2 * once[i] + now[i])
        if min(now[0], now[1], now[3]) < 0.01:
            now[:] = twice
    now[:] = twice
    return best


@compiled
def start(counts: np.ndarray, waves: np.ndarray, frequencies: np.ndarray, out: np.ndarray) -> float:
    """Start from the transform's tallest peak near the sensor's gain; return the exposure by variance."""
    n = sx = sxx = 0.0
    for x in range(len(counts)):
        n, sx, sxx = n + counts[x], sx + counts[x] * x, sxx + counts[x] * x * x
    mean, variance = sx / n, sxx / n - (sx / n) ** 2
    top, best = -1.0, 0j
    for index in range(len(frequencies)):
        real = imaginary = np.float32(0)
        for x in range(len(counts)):
            real, imaginary = (
                real + counts[x] * waves[0, index, x],
                imaginary + counts[x] * waves[1, index, x],
            )
        if real**2 + imaginary**2 > top:
            top, best, gain = real**2 + imaginary**2, complex(real, imaginary), frequencies[index]
    noise = min(-math.log(abs(best) / n + 1e-9) / (2 * math.pi**2), 0.2)
    phase = math.atan2(best.imag, best.real) / (2 * math.pi) + gain * mean
    gain += noise / (gain * variance)
    rough = variance * gain**2 - noise
    exposure = max(phase + round(rough - phase), 0.02)
    out[0], out[1], out[2], out[3] = exposure, 1 / gain, mean - exposure / gain, noise / gain**2
    return rough


@numba.njit(fastmath=True, error_model="numpy", parallel=True)
def _fit(samples: np.ndarray, waves: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    frames, pixels = samples.shape
    found = np.empty((4, pixels))
    for block in numba.prange(-(-pixels // BLOCK)):
        first = block * BLOCK
        width = min(BLOCK, pixels - first)
        # Codes are counted modulo 256 and unwrapped afterwards, so the frames are read once.
        wrapped, lowest = np.zeros((BLOCK, BINS), np.uint32), np.full(BLOCK, 65535, np.uint16)
        for frame in range(frames):
            row = samples[frame, first : first + width]
            for pixel in range(width):
                lowest[pixel] = min(lowest[pixel], row[pixel])
            for pixel in range(width):
                wrapped[pixel, np.uint8(row[pixel])] += 1
        histogram, work = np.empty(BINS, np.float32), np.empty((3, BINS))
        now, other, steps = np.empty(4), np.empty(4), np.empty((2, 4))
        for pixel in range(width):
            size = 1
            for x in range(BINS):
                histogram[x] = wrapped[pixel, np.uint8(lowest[pixel] + x)]
                size = x + 1 if histogram[x] else size
            counts = histogram[:size]
            rough = start(counts, waves, frequencies, now)
            height = climb(counts, now, work, steps)
            if abs(rough - now[0]) > 0.35 and rough > 1:  # the next zero peak may be likelier
                other[:] = now
                other[0] += np.sign(rough - now[0])
                other[2] -= np.sign(rough - now[0]) * now[1]
                if climb(counts, other, work, steps) > height:
                    now[:] = other
            found[0, first + pixel], found[1, first + pixel] = now[0], 1 / now[1]
            found[2, first + pixel], found[3, first + pixel] = now[2] + lowest[pixel], math.sqrt(now[3])
    return found


def fit(samples: np.ndarray) -> np.ndarray:
    """From samples (frames, pixels) to (exposure, gain, bias, sigma) by pixels."""
    some = samples[:, :BLOCK]
    power = sum(np.abs(np.fft.rfft(np.bincount(x - x.min()), 1024)) ** 2 for x in some.T)
    w = np.fft.rfftfreq(1024)
    frequencies = w[np.argmax(power * (w**2 * np.median(some.var(0)) > 0.3))] * np.linspace(
        0.88, 1.12, FREQUENCIES
    )
    angles = -2 * np.pi * frequencies[:, None] * np.arange(BINS)
    return _fit(samples, np.stack([np.cos(angles), np.sin(angles)]).astype(np.float32), frequencies)
