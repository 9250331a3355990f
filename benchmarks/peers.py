"""The same jobs as an expert would write them with other tools."""

import finufft
import numpy as np
import scipy.fft
from scipy.special import roots_legendre


def gauss_rule(t):
    """Enough Gauss nodes on [-1, 1] for a chirp seen from anywhere in that interval."""
    count = int(22 + 0.6 / t)
    panels = -(-count // 200)
    x, w = roots_legendre(-(-count // panels))
    middles = (2 * np.arange(panels) + 1) / panels - 1
    return (middles[:, None] + x / panels).ravel(), np.tile(w / panels, panels)


def by_gauss(factors, points, t, threads, fast, tol=1e-9):
    """Gauss-Legendre on each axis, summed directly or by FINUFFT's type 3 transform."""
    y, w = gauss_rule(t)
    weights = w * np.exp(0.25j / t * y * y) / np.sqrt(4j * np.pi * t)
    total = np.exp(0.25j / t * (points**2).sum(1))
    plan = (
        finufft.Plan(3, 1, eps=max(tol / 100, 2e-12), isign=-1, nthreads=threads) if fast else None
    )
    for f, x in zip(factors, np.ascontiguousarray(points.T) / (2 * t), strict=True):
        if fast:
            plan.setpts(y, s=x)
            total *= plan.execute(weights * f(y))
        else:
            total *= np.exp(-1j * np.outer(x, y)) @ (weights * f(y))
    return total


def by_fft(factors, x, times, threads):
    """One forward transform of the grid, and an inverse one for each time."""
    k = 2 * np.pi * scipy.fft.fftfreq(len(x), x[1] - x[0])
    spectrum = scipy.fft.fft2(np.outer(factors[0](x), factors[1](x)), workers=threads)
    for t in times:
        phase = np.exp(-1j * t * k * k)
        product = spectrum * phase
        product *= phase[:, None]
        yield scipy.fft.ifft2(product, workers=threads, overwrite_x=True)
