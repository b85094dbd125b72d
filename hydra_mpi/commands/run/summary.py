"""A few lines about a whole run, however many baselines it has."""

import numpy as np
from numpy.typing import NDArray

from hydra_mpi.checks.baseline import faults
from hydra_mpi.checks.remarks import remark_lines, remarks, worst_first
from hydra_mpi.results.baseline.limits import best_baseline, lowest_limit
from hydra_mpi.results.baseline.reflections import describe_reflection
from hydra_mpi.results.baseline.run import Run

MOST_REFLECTIONS = 8


def summary_lines(run: Run) -> list[str]:
    """Say what the run holds, and warn of whatever is wrong with it."""
    keys = list(run)
    lines = _overview(run) if keys else [f"No baseline has a posterior in {run.path}."]
    lines += _limit(run) + _reflections(run)
    total = len({*keys, *run.skipped, *run.failed, *run.missing})
    said = remarks(run, worst_first(run))
    for label in ("Skipped", "Failed", "Unfinished"):
        lines += remark_lines(label, said[label], total)
    lines += remark_lines("Warning", said["Warning"], len(keys))
    lines += [f"Note: {text}" for text in dict.fromkeys(run.facts.get("notices", ()))]
    for label in ("Note", "Units"):
        lines += remark_lines(label, said[label], len(keys))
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


def _limit(run: Run) -> list[str]:
    """Give the limit of the most sensitive baseline that has no fault, or else of them all."""
    sound = [key for key, row in zip(run, run.table, strict=True) if not faults(row["findings"])]
    limit = lowest_limit(run[best_baseline(run, sound or run)]) if run else None
    if limit is None:
        return []
    label = "Limit" if sound else "Limit, not to be quoted as it is"
    return [f"{label}: {limit.statement}. {limit.context}"]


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
