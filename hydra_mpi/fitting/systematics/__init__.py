"""The modes of the gain `y`: listed by index, built from ranges, or found in the data."""

from hydra_mpi.fitting.systematics.build import (
    Finder,
    build_systematics,
    check_systematics,
    count_modes,
    unused_notices,
    with_found,
)

__all__ = [
    "Finder",
    "build_systematics",
    "check_systematics",
    "count_modes",
    "unused_notices",
    "with_found",
]
