"""The paper's algorithm, pixel by pixel in NumPy: its starting point, then EM on every sample and every k."""

import numpy as np
from scipy import optimize, special

TOLERANCE = 1e-3
MOST_STEPS = 1000


def start(x: np.ndarray) -> np.ndarray:
    """Exposure, gain, bias and sigma from the second peak, least squares, and alignment of the bias."""
    lowest = int(x.min())
    histogram = np.bincount(x - lowest) / len(x)
    size = 4 * len(histogram)
    transform, w = np.fft.rfft(histogram, size), np.fft.rfftfreq(size)
    magnitude, variance = np.abs(transform), x.var()
    peak = np.argmax(magnitude * (w**2 * variance > 0.3))
    exposure = w[peak] ** 2 * variance - np.log(magnitude[peak]) / (2 * np.pi**2)
    gain = exposure / (w[peak] * variance)

    def log_transform(exposure: float, gain: float, noise: float) -> np.ndarray:
        return exposure * np.expm1(-2j * np.pi * w / gain) - 2 * np.pi**2 * noise * w**2

    closed_form = np.log([exposure, gain, max(variance - exposure / gain**2, 0.1)])
    fitted = optimize.least_squares(lambda p: np.exp(log_transform(*np.exp(p)).real) - magnitude, closed_form)
    exposure, gain, noise = np.exp(fitted.x)
    bias = x.mean() - exposure / gain
    model = np.exp(log_transform(exposure, gain, noise) - 2j * np.pi * w * (bias - lowest))
    lag = np.argmax(np.fft.irfft(transform * model.conj(), size))
    return np.array([exposure, gain, bias + (lag + size // 2) % size - size // 2, np.sqrt(noise)])


def fit_pixel(samples: np.ndarray) -> np.ndarray:
    exposure, gain, bias, sigma = start(samples)
    x, before = samples.astype(float), -np.inf
    for _ in range(MOST_STEPS):
        k = np.arange(int(exposure + 7 * np.sqrt(exposure)) + 5)
        poisson = np.exp(k * np.log(exposure) - exposure - special.gammaln(k + 1))
        terms = poisson * np.exp(-0.5 * ((x[:, None] - bias - k / gain) / sigma) ** 2) + 1e-300
        density = terms.sum(1)
        height = np.log(density / sigma).sum()
        if height - before < TOLERANCE:
            break
        mean_k, before = terms @ k / density, height
        exposure = mean_k.mean()
        covariance = (x * mean_k).mean() - x.mean() * exposure
        gain = ((terms @ k**2 / density).mean() - exposure**2) / covariance
        bias, sigma = x.mean() - exposure / gain, np.sqrt(x.var() - covariance / gain)
    return np.array([exposure, gain, bias, sigma])


def fit(samples: np.ndarray) -> np.ndarray:
    """From samples (frames, pixels) to (exposure, gain, bias, sigma) by pixels."""
    return np.stack([fit_pixel(pixel) for pixel in samples.T], 1)
