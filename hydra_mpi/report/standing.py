"""Which baselines are worst, and whether the run can be trusted."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import Any, NamedTuple

from hydra_mpi.data.baseline import Key
from hydra_mpi.posterior import Run
from hydra_mpi.posterior.verdict import CHISQ_TOLERANCE, ESS_LIMIT, RHAT_LIMIT

#: Worst first. A baseline with any of the `FAULTS` is not to be used as it is.
FAULTS = ("failed", "unfinished", "poor fit", "not converged")
STATES = (*FAULTS, "skipped", "caution", "good")


@dataclass(frozen=True)
class Row:
    key: Key
    #: All of `STATES` that apply, worst first.
    states: tuple[str, ...]
    #: The baseline's row of `Run.table`, or None if it has no posterior.
    numbers: dict[str, Any] | None
    #: Why it was skipped, failed or is unfinished.
    causes: tuple[str, ...]

    @property
    def level(self) -> str:
        return "bad" if self.states[0] in FAULTS else "good" if "good" in self.states else "caution"

    @property
    def badness(self) -> float:
        """The diagnostic that is furthest towards its limit, as a share of the way there."""
        if self.numbers is None:
            return math.inf
        ess = min(self.numbers["ess_bulk"], self.numbers["ess_tail"])
        chisq = self.numbers["chisq"]
        shares = (
            (self.numbers["rhat"] - 1) / (RHAT_LIMIT - 1),
            ESS_LIMIT / max(ess, 1e-3),
            abs(chisq - 1) / CHISQ_TOLERANCE if math.isfinite(chisq) else math.inf,
        )
        return max(share for share in shares if not math.isnan(share))


class Verdict(NamedTuple):
    #: `good`, `caution` or `bad`.
    level: str
    headline: str
    #: The number of baselines in each state that occurs.
    counts: dict[str, int]


def rank(run: Run) -> list[Row]:
    """Return every baseline that the run knows of, the worst first."""
    names = run.table.dtype.names or ()
    measured = {
        key: dict(zip(names, values, strict=True))
        for key, values in zip(run, run.table.tolist(), strict=True)
    }
    keys = {*measured, *run.skipped, *run.failed, *run.missing}
    rows = [_row(run, key, measured.get(key)) for key in keys]
    return sorted(rows, key=lambda row: (STATES.index(row.states[0]), -row.badness, row.key))


def judge_run(rows: list[Row], is_map: bool) -> Verdict:
    tally = Counter(state for row in rows for state in row.states)
    counts = {state: tally[state] for state in STATES if tally[state]}
    faulty = sum(row.level == "bad" for row in rows)

    def share(count: int) -> str:
        if len(rows) == 1:
            return "its baseline"
        return f"{count:,} of its {len(rows):,} baselines"

    if all(row.numbers is None for row in rows):
        return Verdict("bad", "This run has no results: no baseline has a posterior.", counts)
    if faulty:
        headline = f"Do not trust this run as it is: {share(faulty)} did not pass the checks."
        return Verdict("bad", headline, counts)
    if is_map:
        headline = "This run holds best fits only. It has no uncertainties, and so no limits."
        return Verdict("caution", headline, counts)
    if wary := len(rows) - tally["good"]:
        headline = (
            "Use this run with care: what was sampled has converged and fits the data, "
            f"but read the remarks on {share(wary)}."
        )
        return Verdict("caution", headline, counts)
    headline = "This run can be trusted: every baseline has converged and fits its data."
    return Verdict("good", headline, counts)


def _row(run: Run, key: Key, numbers: dict[str, Any] | None) -> Row:
    applies = {
        "failed": key in run.failed,
        "unfinished": key in run.missing,
        "poor fit": numbers and numbers["poor_fit"],
        "not converged": numbers and numbers["unconverged"],
        "skipped": key in run.skipped,
    }
    states = tuple(state for state, yes in applies.items() if yes)
    if not states:
        states = ("caution",) if numbers and numbers["warnings"] else ("good",)
    causes = [f"Chain {chain}: {cause}" for chain, cause in run.failed.get(key, {}).items()]
    causes += [problems[key] for problems in (run.missing, run.skipped) if key in problems]
    return Row(key, states, numbers, tuple(causes))
