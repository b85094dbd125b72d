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
        int, typer.Option(min=0, help="Draw pages for this many of the worst baselines.")
    ] = 4,
    truth: Annotated[
        Path | None,
        typer.Option(help="The truth to overlay. By default, the one beside simulated inputs."),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="The folder to write. By default, RUN/report."),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a folder of HTML that says whether a run or a spectrum can be trusted, with figures."""
    from hydra_mpi.report import write_report

    lines = write_report(
        run, output, baselines=baseline or [], worst=worst, truth=truth, overwrite=overwrite
    )
    if lines:
        print(lines)
