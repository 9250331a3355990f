"""The error-against-time plot of docs/performance.md."""

from functools import partial
from pathlib import Path

import numpy as np
from cases import hills, hills_solution, solve_hills
from measure import timed
from references import error


def error_against_time():
    import matplotlib.pyplot as plt
    import peers

    points = np.random.default_rng(0).uniform(-1, 1, (10_000, 100))
    figure, axes = plt.subplots(1, 3, figsize=(10, 3.2), sharey=True, layout="constrained")
    for ax, t in zip(axes, (1, 1e-2, 1e-4), strict=True):
        exact, tolerances = hills_solution(points, t), 10.0 ** -np.arange(3, 12, 2)
        jobs = {
            "aatensor": lambda tol, t=t: solve_hills(100, t, tol)(points),
            "Gauss + FINUFFT": lambda tol, t=t: peers.by_gauss(hills(100), points, t, 1, True, tol),
        }
        for label, job in jobs.items():
            runs = [timed(partial(job, tol), 3) for tol in tolerances]
            ax.semilogy(
                [1e3 * s for s, _ in runs], [error(v, exact) for _, v in runs], "o-", label=label
            )
        ax.set(title=f"t = {t:g}", xlabel="time with set-up (ms)", xlim=(0, None))
    axes[0].set_ylabel("error / largest value")
    axes[0].legend()
    figure.savefig(Path(__file__).parents[1] / "docs" / "error-against-time.png", dpi=100)
    return []
