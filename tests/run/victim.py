"""`hydra-mpi`, but it freezes at a moment too brief for a random kill to find.

python -m tests.run.victim MOMENT ARGUMENTS...
"""

import os
import random
import signal
import sys

from hydra_mpi.cli import main
from hydra_mpi.results.baseline.file import PosteriorWriter
from hydra_mpi.store.lanes import Lane
from hydra_mpi.store.writer import ChainWriter


def freeze(*_):
    os.kill(os.getpid(), signal.SIGSTOP)


def freeze_in_a_checkpoint():
    """Write only a part of a checkpoint, over the last but one of its chain."""
    commit, write = ChainWriter.commit, Lane.write

    def torn(lane, offset, data):
        write(lane, offset, data[: random.randrange(len(data) // 4, len(data))])
        freeze()

    def watched(writer, *arguments):
        if len(writer.entries) == 2:
            slot = writer._slots[0]
            Lane.write = lambda lane, offset, data: (
                torn if (lane, offset) == (slot.lane, slot.offset) else write
            )(lane, offset, data)
        commit(writer, *arguments)

    ChainWriter.commit = watched


if __name__ == "__main__":
    if sys.argv.pop(1) == "checkpoint":
        freeze_in_a_checkpoint()
    else:
        PosteriorWriter.add = freeze
    main()
