"""`hydra-mpi demo`."""

from pathlib import Path
from typing import Annotated

import typer


def demo(
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The folder for the data, the run and the plot.")
    ] = Path("demo"),
) -> None:
    """Simulate a few baselines with reflections, sample them, and show the truth beside them."""
    from hydra_mpi.examples.demo import run_demo

    raise typer.Exit(run_demo(output))
