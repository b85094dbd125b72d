"""Judging a result. Writing one does not judge it."""

import hydra_mpi.results  # noqa: F401  The posterior's writer imports a check, so it loads first.
