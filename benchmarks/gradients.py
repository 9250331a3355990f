"""What a gradient of a general solver costs, beside its value alone. Each runs on one thread."""

from functools import partial
from multiprocessing import get_context

import numpy as np
import torch
from measure import Row, peak_gb, race, span
from potentials import on_one_thread

import aatensor as aa

P, B = aa.CPFunction.product, aa.BoxDomain


def harmonics(c, duration):
    orders = torch.arange(1, len(c) + 1, dtype=torch.float64)
    return lambda t: torch.sin(torch.pi * t[..., None] * orders / duration) @ c


def double_well(c, duration=10.0):
    box = B(-6, 6)
    V, dipole = P(lambda x: (x**2 - 4) ** 2 / 8, box), P(lambda x: -x, box)
    left, right = (P(lambda x, a=a: np.exp(-((x - a) ** 2)), box).normalize() for a in (-2, 2))
    pulse = harmonics(c, duration)
    solver = aa.SplitStepSolver([(1, V), (pulse, dipole)], mass=1, tol=1e-4, progress=False)
    return right.inner(solver.solve(left, duration)).abs() ** 2


def tweezer(c):
    box, path = B(-10, 10), harmonics(c, 4.0)

    def V(t):
        centre = t / 2 + path(torch.tensor(t, dtype=torch.float64))
        return P(lambda x: -10 * torch.exp(-((x - centre) ** 2) / 2), box)

    start, target = (P(lambda x, a=a: np.exp(-1.4 * (x - a) ** 2), box) for a in (0, 2))
    solver = aa.SplitStepSolver(V, mass=1, tol=1e-3, progress=False, boundary="wall")
    return aa.autocorrelation(target, solver.solve(start, 4.0)).abs() ** 2


def morse(c, duration=4000.0):
    box = B(0.8, 5.0)
    V = P(lambda r: 0.1994 * (1 - np.exp(-1.189 * (r - 1.821))) ** 2, box)
    (ground, excited), _ = aa.SplitStepSolver(V, mass=1728.5).eigenstates(2)
    dipole, envelope = P(lambda r: -3.088 * r * np.exp(-r / 1.134), box), harmonics(c, duration)
    H = [(1, V), (lambda t: 0.02 * envelope(t) * torch.cos(0.01724 * t), dipole)]
    u = aa.SplitStepSolver(H, mass=1728.5, tol=1e-3, progress=False).solve(ground, duration)
    return excited.inner(u).abs() ** 2


def couplings(c):
    box = B.cube(len(c) + 1, -6, 6)
    x = aa.Operator.position(box)
    V = sum(q**2 + 0.05 * q**4 for q in x) + sum(k * a * b for k, a, b in zip(c, x, x[1:]))  # noqa: B905
    g = P([lambda x: np.exp(-((x - 1) ** 2) / 2), *[lambda x: np.exp(-(x**2) / 2)] * len(c)], box)
    u = aa.SplitStepSolver(V, tol=1e-3, progress=False).solve(g, 1.0)
    return aa.position_variance(u).sum() + aa.position_mean(u)[1]


def driven_chain(c):
    box = B.cube(30, -7, 7)
    V, dipole = aa.sum_of_terms(box, np.square, 0.2), aa.sum_of_terms(box, np.positive)
    solver = aa.SplitStepSolver([(1, V), (harmonics(c, 1.0), dipole)], tol=1e-3, progress=False)
    return aa.position_mean(solver.solve(P(lambda x: np.exp(-(x**2) / 2), box), 1.0)).sum()


def ten_energies(c):
    box = B.cube(2, -7, 7)
    x, y = aa.Operator.position(box)
    V = c[0] * x**2 + c[1] * y**2 + c[2] * x**2 * y**2
    return aa.SplitStepSolver(V, tol=1e-4, progress=False).eigenstates(10)[1].sum()


def parameters(count, size):
    return torch.from_numpy(size * np.cos(np.arange(count) ** 2.0) / np.arange(1, count + 1) ** 2)


def gradient(loss, c):
    c = c.clone().requires_grad_()
    return torch.autograd.grad(loss(c), c)[0]


def beside_its_value(work, loss, c, factor=4, spare=0.5):
    (value, both), _ = race(partial(loss, c), partial(gradient, loss, c), repeats=2)
    aim = f"{factor}× + {spare} s" if spare else f"{factor}×"
    measured = f"{both / value:.1f}× ({span(both)} against {span(value)})"
    return Row(work, measured, aim, both <= factor * value + spare)


def optimised_pulse(steps=8):
    c = parameters(6, 0.5).requires_grad_()
    optimiser = torch.optim.Adam([c], lr=0.1, maximize=True)
    for _ in range(steps):
        optimiser.zero_grad()
        morse(c).backward()
        optimiser.step()
    return c.detach()


@on_one_thread
def gradients_of_runs():
    yield beside_its_value(
        "a double well, 20 parameters of a pulse", double_well, parameters(20, 1)
    )
    yield beside_its_value("a Morse oscillator, its first pulse", morse, parameters(6, 0.5))
    yield beside_its_value("the same after eight steps of Adam", morse, optimised_pulse())
    yield beside_its_value("a moving tweezer, as a callable of t", tweezer, parameters(6, 0.2))
    links = torch.full((9,), 0.2, dtype=torch.float64)
    yield beside_its_value("the 9 couplings of a chain of 10", couplings, links)
    yield beside_its_value("a pulse on a chain of 30", driven_chain, parameters(10, 1))


@on_one_thread
def gradients_of_energies():
    c = torch.tensor([1.0, 1.7, 0.1], dtype=torch.float64)
    yield beside_its_value("ten energies on two axes", ten_energies, c, 1.3, 0)


def memory_of_a_gradient(duration):
    torch.set_num_threads(1)
    gradient(partial(double_well, duration=duration), parameters(20, 1))
    return peak_gb()


@on_one_thread
def growth_of_gradients():

    def same_pulse(c):
        """The parameters add up in ten groups, so both counts solve the same equation."""
        return double_well(parameters(10, 1) + c.view(10, -1).sum(1))

    zeros = (torch.zeros(count, dtype=torch.float64) for count in (10, 1000))
    jobs = (partial(gradient, same_pulse, c) for c in zeros)
    (few, many), _ = race(*jobs, repeats=2)
    measured = f"{many / few:.1f}× (to {span(many)})"
    yield Row("10 parameters of a pulse, and 1,000", measured, "1.5×", many <= 1.5 * few)
    with get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        short, long = pool.map(memory_of_a_gradient, [20.0, 200.0], 1)
    measured = f"{long / short:.1f}× (to {long:.2f} GB)"
    yield Row("the memory for ten times the duration", measured, "3×", long < 3 * short)


CASES = [gradients_of_runs, gradients_of_energies, growth_of_gradients]
