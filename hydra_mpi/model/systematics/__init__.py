"""The modes of the gain `y`: listed by index, built from ranges, or found in the data."""

from hydra_mpi.model.systematics.build import (
    build_systematics,
    check_systematics,
    count_modes,
    unused_notices,
)
from hydra_mpi.model.systematics.record import modes_from_record

__all__ = [
    "build_systematics",
    "check_systematics",
    "count_modes",
    "modes_from_record",
    "unused_notices",
]
