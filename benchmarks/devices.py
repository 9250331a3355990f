"""The general solver on a GPU, beside all the threads of the CPU on the same machine.

The problem is twelve oscillators that are all coupled to each other, whose wave soon outgrows any
rank. So `max_rank` sets the size of the train, and the normal modes give the exact answer.
"""

import warnings

import numpy as np
import torch
from measure import Row, race, ratio
from scipy.linalg import expm

import aatensor as aa

AXES, DURATION = 12, 3.0


def _springs():
    links = np.triu(np.random.default_rng(0).uniform(-0.25, 0.25, (AXES, AXES)), 1)
    return np.eye(AXES) + links + links.T


def exact_variances():
    """Hamilton's equations carry the covariance of x and p, which starts as half the identity."""
    one, zero = np.eye(AXES), np.zeros((AXES, AXES))
    flow = expm(DURATION * np.block([[zero, one], [-_springs(), zero]]))
    return np.diag(flow @ flow.T)[:AXES] / 2


def variances(device, rank):
    box, springs = aa.BoxDomain.cube(AXES, -8, 8), _springs()
    x = aa.Operator.position(box)
    V = sum(springs[i, j] * x[i] * x[j] / 2 for i, j in np.ndindex(AXES, AXES))
    start = aa.CPFunction.product(lambda q: np.exp(-q * q / 2), box).to(device)
    solver = aa.SplitStepSolver(V, mass=1, tol=1e-4, max_rank=rank, progress=False)
    with warnings.catch_warnings(action="ignore", category=aa.AccuracyWarning):
        return aa.position_variance(solver.solve(start, DURATION)).cpu().numpy()


def large_trains(ranks=(16, 64, 128)):
    if not torch.cuda.is_available():
        yield Row("large trains on a GPU", "this machine has none", "", None)
        return
    for device in "cuda", "cpu":
        variances(device, 4)
    for rank in ranks:
        jobs = (lambda d=device, r=rank: variances(d, r) for device in ("cuda", "cpu"))
        (gpu, cpu), found = race(*jobs, repeats=1)
        errors = " and ".join(f"{abs(own - exact_variances()).max():.0e}" for own in found)
        yield ratio(f"rank {rank} on a GPU, beside the CPU", gpu, cpu, None, f"; errors {errors}")


CASES = [large_trains]
