"""The identity of the input files, which the ranks work out together."""

from collections.abc import Sequence
from pathlib import Path

from hydra_mpi import parallel
from hydra_mpi.data.index.identity import InputFile, fingerprint

#: A rank is given this many files at a time.
BATCH = 16


def identify_on(
    world: parallel.World, halt: parallel.Halt, named: Sequence[tuple[str, Path]]
) -> list[InputFile]:
    """Return on rank 0 the identity of each of its files, in order. Other ranks give none."""
    batches = ((start, named[start : start + BATCH]) for start in range(0, len(named), BATCH))
    done = parallel.distribute(world, batches, lambda b: [fingerprint(*one) for one in b[1]], halt)
    by_start = {start: found for (start, _), found in done}
    if BATCH * len(by_start) < len(named):
        raise parallel.Interrupted(halt.reason)
    return [one for start in sorted(by_start) for one in by_start[start]]
