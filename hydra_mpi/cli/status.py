"""`hydra-mpi status`."""

from typing import Any

from hydra_mpi.cli.options import AsJson, RunDirectory


def status(run: RunDirectory, as_json: AsJson = False) -> None:
    """Show the progress, the time left and any failures."""
    import json

    from hydra_mpi.commands.inject import status as of_inject
    from hydra_mpi.commands.run import status as of_run
    from hydra_mpi.commands.spectrum import status as of_spectrum
    from hydra_mpi.store.directory import MANIFEST
    from hydra_mpi.workflow.spectrum.workspace import Workspace

    folder = run.expanduser()
    kinds: list[Any] = [of_spectrum] if Workspace(folder).exists else []
    if not kinds or (folder / MANIFEST).exists():
        kinds.insert(0, of_run)
    found = [kind.read_status(folder) for kind in kinds]
    if injected := of_inject.read_status(folder):
        found[-1]["inject"] = injected
    if as_json:
        print(json.dumps(found[0] | ({"spectrum": found[1]} if found[1:] else {}), indent=1))
    else:
        lines = (kind.status_lines(run, one) for kind, one in zip(kinds, found, strict=True))
        print("\n\nThe spectrum in ".join(map("\n".join, lines)))
        if injected:
            print("", *of_inject.status_lines(injected), sep="\n")
