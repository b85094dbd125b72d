"""What a model is: small typed values. `build` makes them from the settings and the data."""

from hydra_mpi.model.model import Model, Record

__all__ = ["Model", "Record"]
