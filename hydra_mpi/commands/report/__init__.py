"""A folder of HTML, with no script and no link outside itself, about one run."""

from hydra_mpi.commands.report.site import write_report

__all__ = ["write_report"]
