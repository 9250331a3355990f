"""Settings for the tests and for the examples in docstrings."""

import matplotlib
import numpy as np
import pytest
import threadpoolctl
import torch
from hypothesis import HealthCheck, settings

import aatensor

matplotlib.use("Agg")
# The tests run in several processes, which would only fight over threads.
torch.set_num_threads(1)
threadpoolctl.threadpool_limits(1, "blas")
settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=12,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def _names_for_examples(doctest_namespace):
    doctest_namespace.update(aa=aatensor, np=np, torch=torch)
