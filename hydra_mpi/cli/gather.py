"""`hydra-mpi gather`."""

from typing import Annotated

import typer

from hydra_mpi.cli.options import Overwrite, RunDirectory, TimeLimit


def gather(
    run: RunDirectory,
    complete: Annotated[
        bool, typer.Option("--complete", help="Exit with status 75 if any draws are missing.")
    ] = False,
    time_limit: TimeLimit = None,
    overwrite: Overwrite = False,
) -> None:
    """Write posterior.h5 from a run's draws so far.

    It works on a stopped run or a live one, and says what is missing.
    """
    from hydra_mpi.workflow.stopping import parse_time_limit, stoppable

    with stoppable(parse_time_limit(time_limit)) as (world, halt):
        from hydra_mpi.commands.run.gathering import gather_on

        status = gather_on(world, halt, run.expanduser().absolute(), complete, overwrite=overwrite)
    raise typer.Exit(status)
