"""`hydra-mpi scan`."""

from pathlib import Path
from typing import Annotated

import typer

from hydra_mpi.cli.options import Overrides, Overwrite, Sources


def scan(
    sources: Sources,
    output: Annotated[
        Path,
        typer.Option("--output", "-o", metavar="DIR", help="Where the config, table and maps go."),
    ] = Path("scan"),
    overrides: Overrides = None,
    maps: Annotated[
        int,
        typer.Option(min=0, metavar="N", help="Draw the maps of the N most significant results."),
    ] = 20,
    autos: Annotated[bool, typer.Option(help="Search the autocorrelations too.")] = True,
    overwrite: Overwrite = False,
) -> None:
    """Find reflections and cross-talk, and write their config.

    Give DIR/systematics.yaml to `spectrum` or `run`, with the same files and band.
    """
    from hydra_mpi.commands.scan import scan_array

    scan_array(sources, output, overrides or [], maps, autos, overwrite)
