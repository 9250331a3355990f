"""Keep NumPy's and SciPy's threads from fighting torch's.

Each of the three has its own pool, whose threads spin for a while after a call. Work that takes
turns between them on small matrices then runs up to three times slower than on one thread.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import threadpoolctl
import torch

_holder = threading.Lock()
"""Held by the thread that has set the limit."""


@cache
def _pools() -> Any:
    """The BLAS libraries that are loaded, but for any that torch brings."""
    everything = threadpoolctl.ThreadpoolController().select(user_api="blas")
    own = os.path.dirname(torch.__file__)
    paths = [
        pool.filepath for pool in everything.lib_controllers if not pool.filepath.startswith(own)
    ]
    return everything.select(filepath=paths)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit is for the whole process, and threadpoolctl lets only the thread that set it lift
    it. So the first thread to come sets it, and lifts it when it leaves; others leave it alone."""
    if not _holder.acquire(blocking=False):
        yield
        return
    try:
        with ExitStack() as limit:
            if any(pool.num_threads > 1 for pool in _pools().lib_controllers):
                limit.enter_context(_pools().limit(limits=1))
                if any(pool.num_threads > 1 for pool in _pools().lib_controllers):
                    # Another thread has a limit of its own, which must not be put back later.
                    limit.close()
            yield
    finally:
        _holder.release()
