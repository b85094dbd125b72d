"""A few lines about a whole run, however many baselines it has."""

import re
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from hydra_mpi.data.baseline import Key
from hydra_mpi.posterior.reflections import describe_reflection
from hydra_mpi.posterior.run import Run

#: The most kinds of skip, failure or notice that are spelt out.
MOST_KINDS = 12
MOST_REFLECTIONS = 8
_NUMBER = re.compile(r"[-+−]?\d+(?:[.,]\d+)*(?:e[-+]?\d+)?")


def summary_lines(run: Run) -> list[str]:
    """Say what the run holds, and warn of whatever is wrong with it."""
    keys, table = list(run), run.table
    lines = _overview(run) if keys else [f"No baseline has a posterior in {run.path}."]
    lines += _reflections(run)
    total = len({*keys, *run.skipped, *run.failed, *run.missing})

    causes = [(key, text) for key, chains in run.failed.items() for text in chains.values()]
    lines += _gathered("Skipped", run.skipped.items(), total)
    lines += _gathered("Failed", causes, total)
    lines += _gathered("Unfinished", run.missing.items(), total)

    # Of sentences that differ only in their numbers the first is shown, so put the worst first.
    order = np.lexsort((table["ess_bulk"], -abs(table["chisq"] - 1).round(1), ~table["poor_fit"]))
    warnings = [(keys[row], text) for row in order for text in table["warnings"][row]]
    lines += _gathered("Warning", warnings, len(keys))

    of_run = list(dict.fromkeys(run.facts.get("notices", ())))
    lines += [f"Note: {text}" for text in of_run]
    notices = [
        (key, text)
        for key, texts in zip(keys, table["notices"], strict=True)
        for text in texts
        if text not in of_run
    ]
    lines += _gathered("Note", notices, len(keys))
    return lines + _gathered("Units", zip(keys, table["units_note"], strict=True), len(keys))


def group_sentences(sentences: Iterable[tuple[Key, str]]) -> list[tuple[str, list[Key], bool]]:
    """Group the sentences that differ only in their numbers, the commonest first.

    Each group is its first sentence, its baselines, and whether they all said just that.
    """
    patterns: dict[str, str] = {}
    groups: dict[str, tuple[dict[str, None], dict[Key, None]]] = {}
    for key, text in sentences:
        if text not in patterns:
            patterns[text] = _NUMBER.sub("#", text)
        texts, keys = groups.setdefault(patterns[text], ({}, {}))
        texts[text] = keys[key] = None
    found = [(next(iter(texts)), list(keys), len(texts) == 1) for texts, keys in groups.values()]
    return sorted(found, key=lambda group: -len(group[1]))


def _gathered(label: str, sentences: Iterable[tuple[Key, str]], total: int) -> list[str]:
    groups = group_sentences(sentences)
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
