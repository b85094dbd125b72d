"""`hydra-mpi simulate`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from hydra_mpi.errors import InputError
from hydra_mpi.outputs import check_output


def simulate(
    settings: Annotated[
        Path | None,
        typer.Argument(
            metavar="[SETTINGS.yaml]",
            help="A YAML file of what to simulate. Without it, the defaults.",
        ),
    ] = None,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="The UVH5 file to write.")
    ] = Path("simulation.uvh5"),
    overrides: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="KEY=VALUE", help="Change a setting, as in array.antennas=7."
        ),
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace files that exist.")
    ] = False,
) -> None:
    """Simulate visibilities, with their truth and a config."""
    from hydra_mpi.config.text import read_yaml
    from hydra_mpi.config.values import apply_overrides, validate_as
    from hydra_mpi.simulate import SimulationSettings, files

    values = read_yaml(settings) if settings else {}
    if not isinstance(values, dict):
        raise InputError(f"{settings}: holds no settings. Give sections such as `band: {{...}}`.")
    apply_overrides(values, overrides or [])
    chosen = validate_as(SimulationSettings, values)
    data, truth, config = files.outputs(output)
    if settings and settings.resolve() == config.resolve():
        raise InputError(
            f"{settings}: the config for `run` would replace these settings."
            " Give the output another name."
        )
    nights = files.night_paths(chosen, data)
    for path in (*nights, truth, config):
        check_output(path, "simulation", lambda _: True, overwrite=overwrite)
    files.simulate(chosen, data)
    typer.echo(f"Wrote {', '.join(map(str, nights))}, with the truth in {truth}.")
    typer.echo(f"To sample it: hydra-mpi {files.command_for(chosen)} {shlex.quote(str(config))}")
