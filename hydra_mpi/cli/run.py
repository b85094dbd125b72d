"""`hydra-mpi run`."""

import re
from typing import Annotated

import typer

from hydra_mpi.cli.options import Output, Overrides, Sources, TimeLimit
from hydra_mpi.errors import InputError

MOST_PARTS = 100_000


def run(
    sources: Sources,
    output: Output = None,
    overrides: Overrides = None,
    part: Annotated[
        str | None,
        typer.Option(
            metavar="I/N",
            help="Sample the I-th of N shares of the baselines, counting from 1, and do not "
            "gather. The parts of a job array share one run directory.",
        ),
    ] = None,
    no_gather: Annotated[
        bool, typer.Option("--no-gather", help="Leave posterior.h5 to `hydra-mpi gather`.")
    ] = False,
    time_limit: TimeLimit = None,
) -> None:
    """Sample each baseline's spectrum, sky and systematics.

    Writes DIR/posterior.h5. The same command again resumes or extends the run.
    """
    from hydra_mpi.store.launches import JobPart
    from hydra_mpi.workflow.stopping import parse_time_limit, stoppable

    share = JobPart(*_parse_part(part or "1/1"))
    # Signals are caught from here on, before the seconds that the imports take.
    with stoppable(parse_time_limit(time_limit)) as (world, halt):
        from hydra_mpi.commands.run.sampling import run_on

        gather = part is None and not no_gather
        status = run_on(world, halt, sources, output, overrides or [], share, gather)
    raise typer.Exit(status)


def _parse_part(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"(\d{1,9})/(\d{1,9})", text.strip())
    if not match or not 1 <= int(match[1]) <= int(match[2]) <= MOST_PARTS:
        raise InputError(
            f"--part {text}: give it as I/N, with I from 1 to N and N up to {MOST_PARTS:,}. "
            "Number a job array from 1, as in --array=1-8."
        )
    return int(match[1]), int(match[2])
