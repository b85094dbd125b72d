"""`hydra-mpi spectrum`."""

import typer

from hydra_mpi.cli.options import Output, Overrides, Overwrite, Sources, TimeLimit


def spectrum(
    sources: Sources,
    output: Output = None,
    overrides: Overrides = None,
    time_limit: TimeLimit = None,
    overwrite: Overwrite = False,
) -> None:
    """Make one power spectrum of all baselines and nights.

    Prints the limits and writes DIR/spectrum.h5. The same command again resumes.
    """
    from hydra_mpi.workflow.stopping import parse_time_limit, stoppable

    with stoppable(parse_time_limit(time_limit)) as (world, halt):
        from hydra_mpi.commands.spectrum.command import spectrum_on

        status = spectrum_on(world, halt, sources, output, overrides or [], overwrite)
    raise typer.Exit(status)
