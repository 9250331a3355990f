"""Print the paper's three tables, ours beside the printed ones, and draw its figures.

Usage: ``python tutorials/paper.py [folder for the figures]``
"""

import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import groupby
from pathlib import Path

import numpy as np
import paper_problems as paper
import torch

import aatensor as aa

PACKETS = {
    "packet_c30": [lambda x: np.exp(30j * x - 60 * x * x), lambda x: np.exp(-30j * x - 60 * x * x)],
    "packet_c10": [lambda x: np.exp(10j * x - 60 * x * x), lambda x: np.exp(-10j * x - 60 * x * x)],
    "packet_sine": [lambda x: np.exp(30j * x - 60 * (x - 0.25) ** 2), lambda x: np.sin(np.pi * x)],
}


def _error(row):
    return paper.table_error(*paper.entry(row))


def print_tables():
    rows, context = paper.table_rows(), multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(
        min(4, torch.get_num_threads()), context, torch.set_num_threads, (1,)
    ) as pool:
        pairs = list(zip(rows, pool.map(_error, rows), strict=True))
    for table, entries in groupby(pairs, lambda pair: pair[0]["table"]):
        print(f"\nTable {table}: absolute errors, ours (printed); * marks a misprint")
        print(f"{'n':>4} {'1/h':>4}" + "".join(f"{f'order {order}':>25}" for order in (2, 4, 6)))
        for (n, inverse_h), line in groupby(entries, lambda pair: paper.entry(pair[0])[1:3]):
            cells = [
                f"{ours:>12.3e} ({row['printed_error']}){'*' if 'misprint' in row['note'] else ' '}"
                for row, ours in line
            ]
            print(f"{n:>4} {inverse_h:>4}" + "".join(cells))


def draw_errors(ax):
    """The error at (x, 0.1, ..., 0.1) for n = 1 to 100."""
    extension = aa.HestenesExtension(0.5 ** np.arange(1, 8))
    solver = aa.SchrodingerSolver(
        h=1 / 160, D=4, generator=aa.HermiteGaussian(6), extension=extension
    )
    x = np.linspace(-2, 2, 81)
    for n in 1, 3, 10, 50, 100:
        u = solver.solve(aa.CPFunction.product(paper.hill, aa.BoxDomain.cube(n, -1, 1)), 1)
        exact = paper.hill_solution(x, 1) * paper.hill_solution(0.1, 1) ** (n - 1)
        ax.semilogy(x, abs(u.on_grid([x] + [0.1] * (n - 1)).numpy() - exact), label=f"n = {n}")
    ax.set(xlabel="$x$", ylabel="absolute error")
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1))


def draw_evolution(name, axes):
    """The real part and the size of a 2-D wave at four times, on a 2 by 4 array of axes."""
    knobs = {
        "h": 0.005,
        "D": 4,
        "generator": aa.HermiteGaussian(6),
        "extension": aa.NaturalExtension(),
    }
    g = aa.CPFunction.product(PACKETS[name], aa.BoxDomain.cube(2, -1, 1))
    for u, column in zip(
        aa.SchrodingerSolver(**knobs).evolve(g, [0, 0.01, 0.02, 0.04]), axes.T, strict=True
    ):
        for part, ax in zip(("real", "abs"), column, strict=True):
            u.plot(part, over=aa.BoxDomain.cube(2, -1.25, 1.25), ax=ax).set_title(f"t = {u.time:g}")


def draw_figures(folder):
    from matplotlib.figure import Figure

    folder.mkdir(parents=True, exist_ok=True)
    figure = Figure(layout="constrained")
    draw_errors(figure.subplots())
    figure.savefig(folder / "error_against_x.png")
    for name in PACKETS:
        figure = Figure(figsize=(15, 6))
        draw_evolution(name, figure.subplots(2, 4))
        figure.subplots_adjust(left=0.06, right=0.96, wspace=0.65, hspace=0.3)
        figure.savefig(folder / f"{name}.png", dpi=80)


if __name__ == "__main__":
    start = time.perf_counter()
    print_tables()
    print(f"\nThe tables took {time.perf_counter() - start:.0f} s.")
    target = Path(sys.argv[1] if len(sys.argv) > 1 else "paper_figures")
    draw_figures(target)
    print(f"The figures are in {target}.")
