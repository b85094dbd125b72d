"""Files to baselines: the only reader of pyuvdata files."""

from hydra_mpi.data.baseline import Baseline, Key, Layout

__all__ = ["Baseline", "Key", "Layout"]
