"""A whole run in one figure, from its table alone: no baseline is opened."""

from itertools import compress
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hydra_mpi.checks.baseline import CHISQ_TOLERANCE, ESS_LIMIT, RHAT_LIMIT
from hydra_mpi.numerics import Mask, Real
from hydra_mpi.plots.canvas import (
    COLOURS,
    MISSING,
    TRUTH,
    excuse,
    grid,
    legend_below,
    literal,
    log_ticks,
    positive_range,
)
from hydra_mpi.plots.cases import squared, unit_name
from hydra_mpi.plots.panels import colour_bar, edges
from hydra_mpi.results import Run

NO_BASELINES = "No baseline of this run has a posterior."
MOST_COLUMNS = 60
LIGHT_M_PER_NS = 0.299792458


def power_against_length(run: Run) -> Figure:
    """Draw the EoR band power against delay and baseline length, a panel for each polarisation.

    A column is the median over the baselines of nearly one length, of each one's median. It is in
    cosmological units if every baseline has them.

    Args:
        run: All the baselines, from `open_run`.
    """
    table = run.table
    if not len(table):
        return excuse(NO_BASELINES)
    converted = bool(np.isfinite(table["mK2_factor"]).all())
    if converted:
        quantity = "Median P(k) [mK² h⁻³ Mpc³]"
    else:
        unit = unit_name(run[next(iter(run))].facts.get("vis_units"))
        quantity = f"Median band power [{squared(unit)}]"
    delay_ns, medians, dominated = _spectra(run)
    if converted:
        medians *= table["mK2_factor"][:, None]

    pols = sorted(set(table["pol"]))
    title = "EoR power against delay and baseline length"
    figure, axes = grid(len(pols), 1, title, panel=(8, 3.8), gap=(0, 1), right=1.4, bottom=1.05)
    for place, pol in zip(axes[:, 0], pols, strict=True):
        rows = (table["pol"] == pol) & np.isfinite(table["length_m"])
        place.set_title(f"{literal(pol)}: {rows.sum():,} baseline{'s' * (int(rows.sum()) != 1)}")
        place.set(xlabel="Baseline length [m]", ylabel="Delay [ns]", facecolor=MISSING)
        if rows.any():
            _draw_wedge(
                place, table["length_m"][rows], delay_ns, medians[rows], dominated[rows], quantity
            )
    legend_below(figure, axes[0, 0])
    return figure


def diagnostics(run: Run) -> Figure:
    """Draw how R-hat, ESS and chi-square are spread over the baselines, with their limits.

    Args:
        run: All the baselines, from `open_run`.
    """
    table = run.table
    if not len(table):
        return excuse(NO_BASELINES)
    if len(table) == 1:
        return excuse("One baseline makes no histogram: its diagnostics are in the run's table.")
    columns = {
        "Worst R-hat": (table["rhat"], [RHAT_LIMIT]),
        "Least ESS [draws]": (np.fmin(table["ess_bulk"], table["ess_tail"]), [ESS_LIMIT]),
        "χ² per sample": (table["chisq"], [1 - CHISQ_TOLERANCE, 1 + CHISQ_TOLERANCE]),
    }
    columns = dict(compress(columns.items(), [np.isfinite(x).any() for x, _ in columns.values()]))
    if not columns:
        return excuse("No baseline of this run has finite diagnostics.")
    title = "Diagnostics of all baselines"
    figure, axes = grid(1, len(columns), title, panel=(2.7, 2), gap=(0.8, 0), top=0.55, bottom=1)
    for place, (name, (values, limits)) in zip(axes[0], columns.items(), strict=True):
        values = values[np.isfinite(values)]
        low, high = min(values.min(), *limits), max(values.max(), *limits)
        wide = low > 0 and high > 30 * low
        bounds = (np.geomspace if wide else np.linspace)(low, high if high > low else low + 1, 31)
        place.stairs(*np.histogram(values, bounds), fill=True, color=COLOURS[0])
        for index, limit in enumerate(limits):
            place.axvline(limit, color=TRUTH, ls="--", lw=1, label=None if index else "Limit")
        if wide:
            place.set_xscale("log")
            log_ticks(place.xaxis, low, high, most=4)
        else:
            place.xaxis.set_major_locator(MaxNLocator(4))
        place.yaxis.set_major_locator(MaxNLocator(4, integer=True))
        place.set(xlabel=name, ylabel="Baselines")
    legend_below(figure, axes[0, 0])
    return figure


def _spectra(run: Run) -> tuple[Real, Real, Real]:
    """Return the first baseline's delays, and on them each one's median and foreground mark."""
    spectra = run.spectra()
    first = next(run.spectra())["delay_ns"]
    medians, dominated = np.empty((2, len(run), len(first)))
    for row, spectrum in enumerate(spectra):
        for target, name in ((medians, "median"), (dominated, "foreground_dominated")):
            target[row] = np.interp(first, spectrum["delay_ns"], spectrum[name], np.nan, np.nan)
    return first, medians, dominated


def length_columns(length_m: Real) -> tuple[list[Mask], Real, Real]:
    """Gather nearly equal lengths. Return each column's rows, and the centres and edges in m."""
    width_m = max(np.ptp(length_m) / MOST_COLUMNS, 0.02 * length_m.max(), 0.01)
    _, columns = np.unique(np.round((length_m - length_m.min()) / width_m), return_inverse=True)
    groups = [columns == column for column in range(columns.max() + 1)]
    centres_m = np.array([length_m[group].mean() for group in groups])
    return groups, centres_m, np.maximum(edges(centres_m, 10 * width_m), 0)


def _draw_wedge(
    axes: Axes, length_m: Real, delay_ns: Real, medians: Real, dominated: Real, quantity: str
) -> None:
    groups, centres_m, across = length_columns(length_m)
    values = np.array(
        [np.ma.median(np.ma.masked_invalid(medians[g]), 0).filled(np.nan) for g in groups]
    )
    marked = np.array([(dominated[group] > 0.5).mean(axis=0) > 0.5 for group in groups])
    # Prior-dominated bins would take the whole colour scale.
    values = np.where(marked, np.nan, values)

    up = edges(delay_ns)
    low, high = positive_range(values, decades=10)
    # At least a decade, or the scatter of a flat spectrum would look like structure.
    margin = max(1, 10 * low / high) ** 0.5
    norm = LogNorm(low / margin, high * margin)
    palette = colormaps["viridis"].with_extremes(bad=MISSING)
    image = axes.pcolormesh(across, up, values.T, norm=norm, cmap=palette, rasterized=True)
    axes.fill_between([], [], color=MISSING, label="Foreground-dominated")
    for sign, label in ((1, "Horizon"), (-1, None)):
        axes.plot(across, sign * across / LIGHT_M_PER_NS, "--", color=TRUTH, lw=1, label=label)
    base = np.full(len(centres_m), up[0])
    style: dict[str, Any] = {"color": TRUTH, "markerfacecolor": "white", "clip_on": False}
    axes.plot(centres_m, base, "^", label="Lengths in the run", **style)
    axes.set(xlim=across[[0, -1]], ylim=up[[0, -1]])
    colour_bar(axes, image, quantity, width=0.02)
