"""The memory and the disk that a spectrum needs."""

import shutil
from collections.abc import Sequence

from hydra_mpi.array import Group
from hydra_mpi.config import Config
from hydra_mpi.workflow.spectrum.ledger import Ledger
from hydra_mpi.workflow.spectrum.request import Request
from hydra_mpi.workflow.spectrum.workspace import Workspace
from hydra_mpi.workflow.words import size

#: Of a rank that has imported all that it needs, and holds no data.
IDLE_BYTES = 300e6
#: A rank needs this many times the size of a group's sums while it works on that group.
WORKING_COPIES = 5
#: About how many the second stage makes over the groups.
USUAL_PASSES = 30


def least_bytes(groups: Sequence[Group]) -> float:
    """Return the memory of a rank that keeps none of its groups between passes."""
    return IDLE_BYTES + WORKING_COPIES * max((group.sums_bytes for group in groups), default=0)


def room_bytes(config: Config, groups: Sequence[Group]) -> float:
    return 1e9 * config.spectrum.memory_GB - least_bytes(groups)


def resource_notices(request: Request, ledger: Ledger, workspace: Workspace) -> list[str]:
    """Only warnings: these are estimates, and a full disk loses nothing."""
    notices = []
    if room_bytes(request.config, request.groups) < 0:
        notices.append(
            f"A rank needs about {size(least_bytes(request.groups))} for the largest group alone, "
            "which is over spectrum.memory_GB. Fewer channels or LSTs need less."
        )
    sizes = [group.sums_bytes for group in request.groups]
    needed = sum(sizes[task.batch.group] for task in ledger.tasks if not ledger.stored[task.path])
    if needed > (free := shutil.disk_usage(workspace.folder).free):
        notices.append(f"The sums may take {size(needed)}, but the disk has {size(free)} free.")
    return notices
