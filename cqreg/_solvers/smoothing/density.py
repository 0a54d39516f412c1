"""The density of quantile regression residuals at zero, by Powell's kernel method."""

import numpy as np
from scipy.special import ndtr, ndtri

from cqreg._support.arrays import Array


def normal_density(z: Array | float) -> Array:
    density: Array = np.exp(-0.5 * np.square(z)) / np.sqrt(2 * np.pi)
    return density


def quantile_bandwidth(n: int, q: float, alpha: float = 0.05) -> float:
    """Hall and Sheather's bandwidth for tests of size `alpha`, halved until q ± it is in (0, 1)."""
    z = ndtri(q)
    shape = 1.5 * normal_density(z) ** 2 / (2 * z**2 + 1)
    half = float(n ** (-1 / 3) * ndtri(1 - alpha / 2) ** (2 / 3) * shape ** (1 / 3))
    while not half < q < 1 - half:
        half /= 2
    return half


def relative_bandwidth(n: int, q: float) -> float:
    """The same in units of the residuals' spread."""
    half = quantile_bandwidth(n, q)
    return float(ndtri(q + half) - ndtri(q - half))


def bandwidth(residuals: Array, q: float) -> float:
    """The same in the units of the residuals."""
    low, high = np.percentile(residuals, [25, 75])
    spread = min(residuals.std(ddof=1), (high - low) / 1.34 or np.inf)
    return float(relative_bandwidth(len(residuals), q) * spread)


def kernel_weights(
    residuals: Array,
    width: float,
    lowest: Array | float = -np.inf,
    highest: Array | float = np.inf,
) -> Array:
    """Each row's contribution to the density at zero, with a normal kernel.

    Residuals have mass points at `lowest` and `highest` where the outcome is censored. Those are
    left out, and the kernel is rescaled to the range between.
    """
    inside = (residuals > lowest) & (residuals < highest)
    mass = np.maximum(ndtr(highest / width) - ndtr(lowest / width), 0.25)
    weights: Array = inside * normal_density(residuals / width) / (width * mass)
    return weights
