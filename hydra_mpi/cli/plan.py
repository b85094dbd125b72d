"""`hydra-mpi plan`."""

from typing import Annotated

import typer

from hydra_mpi.cli.options import AsJson, Output, Overrides, Sources


def plan(
    sources: Sources,
    output: Output = None,
    overrides: Overrides = None,
    ranks: Annotated[
        int | None,
        typer.Option(
            min=1, metavar="N", help="Plan for this many ranks. Unset: enough for about two hours."
        ),
    ] = None,
    spectrum: Annotated[
        bool, typer.Option("--spectrum", help="Plan `hydra-mpi spectrum`, and not `run`.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Print the cost of a job, and its #SBATCH lines.

    It times a little of the work, so run it on the kind of node that will do the job.
    """
    import json
    import time

    from hydra_mpi import parallel

    started = time.monotonic()
    if not parallel.speaks():
        return
    if spectrum:
        from hydra_mpi.commands.spectrum.plan import make_plan, plan_lines
    else:
        from hydra_mpi.commands.run.plan import make_plan, plan_lines

    found = make_plan(sources, output, overrides or [], ranks, started)
    print(json.dumps(found, indent=1) if as_json else "\n".join(plan_lines(found)))
