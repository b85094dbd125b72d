"""`hydra-mpi report`."""

from pathlib import Path
from typing import Annotated

import typer

from hydra_mpi.cli.options import Overwrite, RunDirectory


def report(
    run: RunDirectory,
    baseline: Annotated[
        list[str] | None,
        typer.Option(
            "--baseline",
            "-b",
            metavar="ANT1,ANT2[,POL]",
            help="Draw this baseline's page too. May be repeated.",
        ),
    ] = None,
    worst: Annotated[
        int,
        typer.Option(min=0, metavar="N", help="Draw pages for this many of the worst baselines."),
    ] = 4,
    truth: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="The truth to overlay. By default, the one beside simulated inputs.",
        ),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="DIR", help="The folder to write. By default, DIR/report."
        ),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write an HTML report of a spectrum or a run.

    It gives the limit, says whether to quote it, and has the figures.
    """
    from hydra_mpi.commands.report import write_report

    lines = write_report(
        run, output, baselines=baseline or [], worst=worst, truth=truth, overwrite=overwrite
    )
    if lines:
        print(lines)
