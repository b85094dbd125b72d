"""Which baselines are worst, and whether the run's limit is fit to quote."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import Any, NamedTuple

from hydra_mpi.checks import baseline as verdict
from hydra_mpi.checks.baseline import CHISQ_TOLERANCE, ESS_LIMIT, RHAT_LIMIT
from hydra_mpi.data.baseline import Key
from hydra_mpi.results import Posterior, Run
from hydra_mpi.results.baseline.limits import best_baseline

#: Worst first. A baseline with any of the `FAULTS` is not to be used as it is.
FAULTS = ("failed", "unfinished", *verdict.FAULTS)
STATES = (*FAULTS, "skipped", "caution", "passed")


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
        return (
            "bad" if self.states[0] in FAULTS else "good" if "passed" in self.states else "caution"
        )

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


def quoted_row(run: Run, rows: list[Row]) -> Row | None:
    """Return the most sensitive baseline, of those that have no fault if there are any."""
    sampled = {row.key: row for row in rows if row.numbers is not None}
    sound = [key for key, row in sampled.items() if row.level != "bad"]
    return sampled[best_baseline(run, sound or sampled)] if sampled else None


def judge_run(rows: list[Row], quoted: Row | None, has_limit: bool) -> Verdict:
    """Say whether to quote the limit of the `quoted` baseline."""
    tally = Counter(state for row in rows for state in row.states)
    counts = {state: tally[state] for state in STATES if tally[state]}
    if quoted is None:
        return Verdict("bad", "This run has no results: no baseline has a posterior.", counts)
    if quoted.level == "bad":
        subject = "this limit" if has_limit else "this run"
        return Verdict("bad", f"Do not quote {subject}: {', '.join(quoted.states)}.", counts)
    if not has_limit:
        headline = (
            "This run has no uncertainties on band powers outside the foregrounds, so no limit."
        )
        return Verdict("caution", headline, counts)
    headline = "You can quote this limit: it passed the checks below."
    if quoted.level == "caution":
        headline = "Quote this limit only with its warning: it may be higher than the data allow."
    if faulty := sum(row.level == "bad" for row in rows):
        headline += f" Do not use {faulty:,} of the run's {len(rows):,} baselines."
    return Verdict("good" if tally["passed"] == len(rows) else "caution", headline, counts)


def checks(posterior: Posterior, row: Row) -> dict[str, list[str]]:
    """Return the checks that a baseline passed, and what none of its checks looked at."""
    assert row.numbers is not None
    n, facts = row.numbers, posterior.facts
    kinds = {notice.kind for notice in posterior.findings if notice.severity}
    # A cause stands in for its symptoms, so under one their absence says nothing.
    explained = bool(kinds & verdict.EXPLAINS.keys() - {"few_samples"})
    ess = min(n["ess_bulk"], n["ess_tail"])
    passed = {
        f"convergence (R-hat {n['rhat']:.3f}, ESS {ess:,.0f})": not n["unconverged"] and ess > 0,
        f"fit (χ² per sample {n['chisq']:.3f})": not n["poor_fit"],
        "the prior's bounds": not n["prior_limited"] and "few_samples" not in kinds and ess > 0,
        "the time kernel": "kernel" in facts and not explained and not kinds & verdict.KERNEL_KINDS,
        "the search for unlisted reflections and cross-talk": "unlisted" in facts and not explained,
    }
    unchecked = ["the calibration", "the beam", "systematics below the noise"]
    return {
        "Passed": [name for name, holds in passed.items() if holds],
        "Not checked": unchecked
        + ["unlisted reflections and cross-talk"] * ("unlisted" not in facts),
    }


def _row(run: Run, key: Key, numbers: dict[str, Any] | None) -> Row:
    applies = {
        "failed": key in run.failed,
        "unfinished": key in run.missing,
        "skipped": key in run.skipped,
    } | dict.fromkeys(verdict.faults(numbers["findings"]) if numbers else (), True)
    states = tuple(state for state in STATES if applies.get(state))
    if not states:
        states = ("caution",) if numbers and numbers["warnings"] else ("passed",)
    causes = [f"Chain {chain}: {cause}" for chain, cause in run.failed.get(key, {}).items()]
    causes += [problems[key] for problems in (run.missing, run.skipped) if key in problems]
    return Row(key, states, numbers, tuple(causes))
