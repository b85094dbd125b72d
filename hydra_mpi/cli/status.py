"""`hydra-mpi status`."""

from hydra_mpi.cli.options import AsJson, RunDirectory


def status(run: RunDirectory, as_json: AsJson = False) -> None:
    """Show a run's or a spectrum's progress, time left and failures."""
    import json

    from hydra_mpi.spectrum.workspace import Workspace

    if Workspace(run.expanduser()).exists:
        from hydra_mpi.spectrum.status import read_status, status_lines
    else:
        from hydra_mpi.run.status import read_status, status_lines

    found = read_status(run.expanduser())
    print(json.dumps(found, indent=1) if as_json else "\n".join(status_lines(run, found)))
