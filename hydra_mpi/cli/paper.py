"""`hydra-mpi paper`."""

from pathlib import Path
from typing import Annotated

import typer


def paper(
    data: Annotated[
        Path | None,
        typer.Argument(
            metavar="[FOLDER]",
            help="Holds case1.uvh5, case2.uvh5, case3.uvh5 and, if there is one, truth.npz. "
            "Without it the cases are simulated.",
        ),
    ] = None,
    output: Annotated[
        Path,
        typer.Option(
            "--output", "-o", metavar="DIR", help="The folder for the runs and the figures."
        ),
    ] = Path("paper"),
    overrides: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="SECTION.KEY=VALUE", help="Change a setting of every case."),
    ] = None,
) -> None:
    """Reproduce the cases, figures and table of Dutta et al."""
    from hydra_mpi.commands.examples.paper import reproduce_paper
    from hydra_mpi.commands.run.sampling import run

    raise typer.Exit(reproduce_paper(data, output, overrides or [], run))
