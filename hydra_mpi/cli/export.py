"""`hydra-mpi export`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer


class Format(StrEnum):
    arviz = "arviz"
    uvh5 = "uvh5"
    csv = "csv"
    hydra_pspec = "hydra-pspec"
    uvpspec = "uvpspec"
    eor_limits = "eor-limits"


def export(
    run: Annotated[
        Path, typer.Argument(metavar="DIR", help="The directory of a run or a spectrum.")
    ],
    format: Annotated[
        Format,
        typer.Option(
            "--format",
            metavar="FORMAT",
            case_sensitive=False,
            help="csv (a summary table) or arviz (the draws). For a spectrum, also uvpspec (for "
            "hera_pspec) or eor-limits. For a run, also uvh5 (the visibilities, in-painted and "
            "without the systematics) or hydra-pspec.",
        ),
    ],
    output: Annotated[
        Path,
        typer.Option(
            "--output", "-o", metavar="PATH", help="The file to write; for hydra-pspec, the folder."
        ),
    ],
    baseline: Annotated[
        list[str] | None,
        typer.Option(metavar="ANT1,ANT2[,POL]", help="Only this baseline. May be repeated."),
    ] = None,
    overwrite: Annotated[
        bool,
        typer.Option("--overwrite", help="Replace an earlier export, but never anything else."),
    ] = False,
) -> None:
    """Write a spectrum or a run for another program."""
    from hydra_mpi.export import export as write

    for line in write(run, format.value, output, baseline or [], overwrite):
        typer.echo(line)
