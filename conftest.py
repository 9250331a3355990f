"""Settings for the tests and for the examples in docstrings."""

import gc

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=12,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(autouse=True, scope="session")
def _process(doctest_namespace):
    """Set up a process that runs tests. The imports are made here, since the process that only
    hands out the tests would take seconds over them before it starts the others."""
    import matplotlib
    import numpy as np
    import threadpoolctl
    import torch

    import aatensor

    matplotlib.use("Agg")
    # The tests run in several processes, which would only fight over threads.
    torch.set_num_threads(1)
    threadpoolctl.threadpool_limits(1, "blas")
    # The collector of garbage need not look at the imported modules again and again.
    gc.freeze()
    doctest_namespace.update(aa=aatensor, np=np, torch=torch)
