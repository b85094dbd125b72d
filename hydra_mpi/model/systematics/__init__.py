"""The modes of the gain `y`, as regions of delay and fringe rate and as a basis."""

from hydra_mpi.model.systematics.record import modes_from_record

__all__ = ["modes_from_record"]
