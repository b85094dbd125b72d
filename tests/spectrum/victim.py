"""`hydra-mpi`, but it stores even the quickest passes, so that kills can fall among them."""

import sys

from hydra_mpi.cli import execute
from hydra_mpi.workflow.spectrum import solving


def store_every_pass(arguments):
    solving.WORTH_STORING_S = 0
    execute(arguments)


if __name__ == "__main__":
    store_every_pass(sys.argv[1:])
