"""What is said of a run's baselines, once for each kind however many of them it concerns."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from hydra_mpi.data.baseline import Key
from hydra_mpi.notices import Notice, Severity
from hydra_mpi.results.baseline.run import Run

#: The most kinds of skip, failure or notice that are spelt out.
MOST_KINDS = 12


class Remark(NamedTuple):
    """One kind of notice, over the baselines that have it."""

    #: As the worst of them has it.
    text: str
    keys: list[Key]
    #: Whether they all have just that text.
    alike: bool


def remarks(run: Run, keys: list[Key]) -> dict[str, list[Remark]]:
    """Group all that is said of the baselines, under the label that it is shown with."""
    rows = dict(zip(run, run.table, strict=True))
    of_run = set(run.facts.get("notices", ()))
    found = [(key, notice) for key in keys for notice in rows[key]["findings"]]
    messages = {
        "Failed": [(key, text) for key, chains in run.failed.items() for text in chains.values()],
        "Unfinished": run.missing.items(),
        "Skipped": run.skipped.items(),
        "Units": [(key, row["units_note"]) for key, row in rows.items()],
    }
    return {
        "Warning": _group((key, n) for key, n in found if n.severity > Severity.NOTE),
        "Note": _group(
            (key, n) for key, n in found if n.severity == Severity.NOTE and n.text not in of_run
        ),
    } | {
        label: _group((key, Notice.from_text(text)) for key, text in texts)
        for label, texts in messages.items()
    }


def _group(notices: Iterable[tuple[Key, Notice]]) -> list[Remark]:
    """Return a remark for each kind: the most severe first, and then the commonest."""
    groups: dict[tuple[Severity, str], tuple[dict[str, None], dict[Key, None]]] = {}
    for key, notice in notices:
        texts, keys = groups.setdefault((notice.severity, notice.kind), ({}, {}))
        texts[notice.text] = keys[key] = None
    ordered = sorted(groups.items(), key=lambda group: (-group[0][0], -len(group[1][1])))
    return [Remark(next(iter(texts)), list(keys), len(texts) == 1) for _, (texts, keys) in ordered]


def remark_lines(label: str, groups: list[Remark], total: int) -> list[str]:
    lines = []
    for text, keys, alike in groups[:MOST_KINDS]:
        if len(keys) == total and alike:
            who = ""
        elif len(keys) == 1:
            who = f" {keys[0]}"
        elif len(keys) == total:
            who = f" for all {total:,} baselines, such as {keys[0]}"
        else:
            who = f" for {len(keys):,} of {total:,} baselines, such as {keys[0]}"
        lines.append(f"{label}{who}: {text}")
    if len(groups) > MOST_KINDS:
        lines.append(f"{label}: {len(groups) - MOST_KINDS:,} other kinds. See `hydra-mpi report`.")
    return lines


def worst_first(run: Run) -> list[Key]:
    """Return the keys by their fit and then their ESS, since a remark quotes its first baseline."""
    keys, table = list(run), run.table
    order = np.lexsort((table["ess_bulk"], -abs(table["chisq"] - 1).round(1), ~table["poor_fit"]))
    return [keys[row] for row in order]
