"""Who runs which task. The only importer of mpi4py, which it loads only under a launcher."""

from hydra_mpi.parallel.farm import Report, distribute, farm
from hydra_mpi.parallel.halt import Halt, Interrupted
from hydra_mpi.parallel.queue import Queue
from hydra_mpi.parallel.ranks import Abandoned, World
from hydra_mpi.parallel.session import abort, finalize, leave, self_communicator, speaks, world

__all__ = [
    "Abandoned",
    "Halt",
    "Interrupted",
    "Queue",
    "Report",
    "World",
    "abort",
    "distribute",
    "farm",
    "finalize",
    "leave",
    "self_communicator",
    "speaks",
    "world",
]
