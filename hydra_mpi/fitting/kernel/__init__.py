"""The EoR's correlation in time: its shape, its fit to the data, and its basis."""

from hydra_mpi.fitting.kernel.build import build_time_basis, check_kernel, estimate_ranks

__all__ = ["build_time_basis", "check_kernel", "estimate_ranks"]
