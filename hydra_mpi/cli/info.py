"""`hydra-mpi info`."""

from typing import Annotated

import typer


def info(
    sources: Annotated[
        list[str],
        typer.Argument(
            metavar="FILE...",
            help="Visibility files or globs, or a config that names them.",
            show_default=False,
        ),
    ],
) -> None:
    """Show what visibility files hold, and their clean sub-bands."""
    from hydra_mpi import parallel

    if parallel.speaks():
        from hydra_mpi.commands.info.summary import info_lines

        print("\n".join(info_lines(sources)))
