"""The largest input that is read. Each limit is checked from metadata, before any allocation."""

from hydra_mpi.errors import InputError

ROWS_IN_FILE = 50_000_000
CHANNELS_IN_FILE = 1_000_000
ANTENNAS = 100_000
POLARISATIONS = 16
CHANNELS_IN_WINDOW = 4096
TIMES_IN_BASELINE = 100_000
SAMPLES_IN_BASELINE = 10_000_000
VALUES_IN_NPY = CHANNELS_IN_WINDOW**2
#: No time, frequency or length in a header is larger, in its own units. Beyond, it is not finite.
LARGEST = 1e15


def check(source: object, count: int, things: str, limit: int, advice: str) -> None:
    if count > limit:
        raise InputError(f"{source}: {count:,} {things} are past the limit of {limit:,}. {advice}")
