"""`hydra-mpi status`."""

from hydra_mpi.cli.options import AsJson, RunDirectory


def status(run: RunDirectory, as_json: AsJson = False) -> None:
    """Show a run's progress, time left and failures, during it or after."""
    import json

    from hydra_mpi.run.status import read_status, status_lines

    found = read_status(run.expanduser())
    print(json.dumps(found, indent=1) if as_json else "\n".join(status_lines(run, found)))
