"""The baselines that a `--baseline` option names."""

import re

from hydra_mpi.data.baseline import Key
from hydra_mpi.errors import InputError
from hydra_mpi.results.baseline.run import Run


def find_keys(run: Run, text: str) -> list[Key]:
    """Return the keys that `0,1`, `0-1` or `(0, 1, pI)` stands for, in either order of antennas."""
    match re.findall(r"[A-Za-z0-9]+", text):
        case [ant1, ant2, *pol] if ant1.isdigit() and ant2.isdigit() and len(pol) <= 1:
            pair = {int(ant1), int(ant2)}
        case _:
            raise InputError(f"--baseline {text}: give it as ANT1,ANT2 or ANT1,ANT2,POL.")

    def matches(key: Key) -> bool:
        if {key.ant1, key.ant2} != pair:
            return False
        return (
            not pol or key.pol.lower() == pol[0].lower() or run._stored((*key[:2], pol[0])) == key
        )

    if found := list(filter(matches, run)):
        return found
    failed = {key: next(iter(causes.values())) for key, causes in run.failed.items()}
    for key, cause in {**run.missing, **failed, **run.skipped}.items():
        if matches(key):
            raise InputError(f"--baseline {text}: it has no posterior: {cause}")
    held = ", ".join(map(str, list(run)[:4])) + ", ..." * (len(run) > 4)
    raise InputError(f"--baseline {text}: it has no posterior. The run holds {held or 'none'}.")
