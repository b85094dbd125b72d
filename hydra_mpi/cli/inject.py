"""`hydra-mpi inject`."""

from typing import Annotated

import typer

from hydra_mpi.cli.options import RunDirectory, TimeLimit

Levels = Annotated[
    str, typer.Option(metavar="A,B,...", help="The skies' powers, over the thermal error.")
]
Skies = Annotated[
    int, typer.Option(metavar="N", help="Skies at each level. Each costs two whole analyses.")
]


def inject(
    run: RunDirectory, levels: Levels = "1,10,100", skies: Skies = 3, time_limit: TimeLimit = None
) -> None:
    """Measure a spectrum's signal loss, by adding skies of known power.

    Repeats the whole analysis with each sky added to the visibilities, and stores the recovered
    share of its power in DIR/spectrum.h5. The same command again resumes.
    """
    from hydra_mpi.workflow.stopping import parse_time_limit, stoppable

    with stoppable(parse_time_limit(time_limit)) as (world, halt):
        from hydra_mpi.commands.inject.command import inject_on
        from hydra_mpi.commands.inject.trials import plan_trials

        status = inject_on(world, halt, run, plan_trials(levels, skies))
    raise typer.Exit(status)
