"""How far a run has come, in numbers that add up over baselines and parts."""

from collections.abc import Iterable
from typing import NamedTuple


class Tally(NamedTuple):
    baselines: int = 0
    baselines_skipped: int = 0
    #: Those that met their targets before `sampler.draws`.
    baselines_converged: int = 0
    chains: int = 0
    chains_finished: int = 0
    chains_failed: int = 0
    #: With burn-in. Those that will never be done, of a failed chain say, are left out.
    iterations: int = 0
    iterations_done: int = 0

    @property
    def fraction(self) -> float:
        return self.iterations_done / self.iterations if self.iterations else 1.0

    @property
    def is_complete(self) -> bool:
        return self.chains_finished + self.chains_failed == self.chains

    def changed(self, before: "Tally", after: "Tally") -> "Tally":
        return Tally(*(a - b + c for a, b, c in zip(self, before, after, strict=True)))

    def __str__(self) -> str:
        text = (
            f"{int(100 * self.fraction)}%, {self.chains_finished:,} of {self.chains:,} chains done"
        )
        return text + (f", {self.chains_failed:,} failed" if self.chains_failed else "")


def total(tallies: Iterable[Tally]) -> Tally:
    return Tally(*map(sum, zip(*tallies, strict=True)))
