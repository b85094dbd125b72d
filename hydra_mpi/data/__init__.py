"""Files to baselines: the only reader of pyuvdata files."""

from hydra_mpi.data.baseline import Baseline, Key, Layout
from hydra_mpi.data.catalog import Catalog
from hydra_mpi.data.surveying import survey

__all__ = ["Baseline", "Catalog", "Key", "Layout", "survey"]
