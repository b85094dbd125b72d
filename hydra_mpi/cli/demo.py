"""`hydra-mpi demo`."""

from pathlib import Path
from typing import Annotated

import typer


def demo(
    output: Annotated[
        Path,
        typer.Option(
            "--output", "-o", metavar="DIR", help="The folder for the data, results and plot."
        ),
    ] = Path("demo"),
) -> None:
    """Simulate and analyse a small array on two nights.

    It runs both `run` and `spectrum`, and shows the truth beside the result.
    """
    from hydra_mpi.commands.examples.demo import run_demo
    from hydra_mpi.commands.run.sampling import run_on
    from hydra_mpi.commands.spectrum.command import spectrum_on

    raise typer.Exit(run_demo(output, run_on, spectrum_on))
