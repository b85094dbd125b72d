"""A few lines about a whole run, however many baselines it has."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hydra_mpi.data.baseline import Key
from hydra_mpi.notices import Notice, Severity
from hydra_mpi.posterior.reflections import describe_reflection
from hydra_mpi.posterior.run import Run

#: The most kinds of skip, failure or notice that are spelt out.
MOST_KINDS = 12
MOST_REFLECTIONS = 8


class Remark(NamedTuple):
    """One kind of notice, over the baselines that have it."""

    #: As the worst of them has it.
    text: str
    keys: list[Key]
    #: Whether they all have just that text.
    alike: bool


def summary_lines(run: Run) -> list[str]:
    """Say what the run holds, and warn of whatever is wrong with it."""
    keys, table = list(run), run.table
    lines = _overview(run) if keys else [f"No baseline has a posterior in {run.path}."]
    lines += _reflections(run)
    total = len({*keys, *run.skipped, *run.failed, *run.missing})
    # Each remark quotes its first baseline, so put the worst first.
    order = np.lexsort((table["ess_bulk"], -abs(table["chisq"] - 1).round(1), ~table["poor_fit"]))
    said = remarks(run, [keys[row] for row in order])
    for label in ("Skipped", "Failed", "Unfinished"):
        lines += _gathered(label, said[label], total)
    lines += _gathered("Warning", said["Warning"], len(keys))
    lines += [f"Note: {text}" for text in dict.fromkeys(run.facts.get("notices", ()))]
    for label in ("Note", "Units"):
        lines += _gathered(label, said[label], len(keys))
    return lines


def remarks(run: Run, worst_first: list[Key]) -> dict[str, list[Remark]]:
    """Group all that is said of the baselines, under the label that it is shown with."""
    rows = dict(zip(run, run.table, strict=True))
    of_run = set(run.facts.get("notices", ()))
    found = [(key, notice) for key in worst_first for notice in rows[key]["findings"]]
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


def _gathered(label: str, groups: list[Remark], total: int) -> list[str]:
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


def _overview(run: Run) -> list[str]:
    table = run.table
    baselines = f"{len(table):,} baseline{'s' * (len(table) > 1)}"
    if run.config.sampler.scheme == "map":
        size = "the peak of the posterior, with no uncertainties"
    else:
        chains = f"{_span(table['chains'], ',')} chain{'s' * int(table['chains'].max() > 1)}"
        size = f"{chains} of {_span(table['draws'], ',')} draws"
    lines = [f"{run.path}: {baselines}, {size}."]

    fit = f"Chi-square per sample {_span(table['chisq'], '.3f')}"
    if not np.isnan(table["rhat"]).all():
        bulk, tail = np.nanmin(table["ess_bulk"]), np.nanmin(table["ess_tail"])
        fit += f"; worst R-hat {np.nanmax(table['rhat']):.3f}"
        fit += f"; least ESS {bulk:,.0f} (bulk), {tail:,.0f} (tail)"
    lines.append(fit + ".")
    if table["foreground_dominated"].any():
        lines.append(
            f"{_span(table['foreground_dominated'], ',')} of {_span(table['delays'], ',')} delays "
            "are foreground-dominated: their band powers mostly reflect the prior."
        )
    return lines


def _reflections(run: Run) -> list[str]:
    """Describe the reflections of the baselines that show one most plainly."""
    keys, table = list(run), run.table
    fitted = np.flatnonzero(table["reflections"])
    plainest = fitted[np.argsort(-table["reflection_significance"][fitted], kind="stable")]
    fits = [
        (keys[row], fit)
        for row in plainest[:MOST_REFLECTIONS]
        for fit in run[keys[row]].reflections
    ]
    fits.sort(key=lambda found: -found[1]["significance"])
    lines = [
        f"Reflection {key}: {describe_reflection(fit)}" for key, fit in fits[:MOST_REFLECTIONS]
    ]
    if others := table["reflections"].sum() - len(lines):
        lines.append(
            f"Reflections: {others:,} less significant are in each posterior's `reflections`."
        )
    return lines


def _span(values: NDArray[np.generic], style: str) -> str:
    low, high = format(values.min(), style), format(values.max(), style)
    return low if low == high else f"{low} to {high}"
