"""Search every baseline of an array for systematics, and say what to model."""

from hydra_mpi.commands.scan.array import scan_array

__all__ = ["scan_array"]
