"""A model to a stream of states. It knows nothing of files or MPI."""

from contextlib import AbstractContextManager
from typing import Any

from threadpoolctl import threadpool_limits

from hydra_mpi.sampler.chain import Chain

__all__ = ["Chain", "one_thread"]


def one_thread() -> AbstractContextManager[Any]:
    """Limit BLAS to one thread: ranks fill the cores, and the draws depend on the count."""
    return threadpool_limits(1)
