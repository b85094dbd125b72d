"""How well the chains move: their traces, and the table of correlation times."""

from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from hydra_mpi.numerics import Real
from hydra_mpi.plots.amplitudes import symbol
from hydra_mpi.plots.canvas import TRUTH, blank, colour, excuse, grid, legend_below, literal, log_y
from hydra_mpi.plots.cases import Case, Posteriors, TruthSource, as_cases, one_case, squared, titled
from hydra_mpi.results import Posterior

ONE_DRAW = "A single draw, as from a MAP run, has no chain to show."
MOST_CHAINS, MOST_POINTS = 6, 1000


class Mixing(NamedTuple):
    parameter: str
    #: In draws.
    correlation_time: float
    ess_bulk: float
    ess_tail: float
    rhat: float

    def cells(self) -> list[str]:
        styles = ".1f", ",.0f", ",.0f", ".3f"
        numbers = zip(self[1:], styles, strict=True)
        return [self.parameter, *("–" if np.isnan(x) else format(x, style) for x, style in numbers)]


HEADINGS = ["Parameter", "Correlation time [draws]", "ESS, bulk", "ESS, tail", "R-hat"]


def mixing_rows(posterior: Posterior, most_modes: int | None = None) -> list[Mixing]:
    """Return a row for each amplitude, or the slowest few, and one for the slowest band power."""
    p = posterior
    labels = p.facts["systematics"]["labels"]
    of_modes = (
        p.systematics_correlation_time,
        p.systematics_ess_bulk,
        p.systematics_ess_tail,
        p.systematics_rhat,
    )
    rows = [
        Mixing(f"{symbol(mode)}: {labels[mode]}", *(float(values[mode]) for values in of_modes))
        for mode in sorted(_slowest(p.systematics_correlation_time)[:most_modes])
    ]
    delay = _slowest(p.correlation_time)[0]
    numbers = (float(x[delay]) for x in (p.correlation_time, p.ess_bulk, p.ess_tail, p.rhat))
    return [*rows, Mixing(f"Slowest ln P: {p.delay_ns[delay]:.0f} ns", *numbers)]


def mixing_table(posteriors: Posteriors) -> Figure:
    """Draw the table of correlation times, ESS and R-hat.

    It has the ten slowest systematics amplitudes and the slowest band power of each posterior.

    Args:
        posteriors: One baseline's posterior, or a mapping from labels to at most six that are to be
            compared.
    """
    cases = [case for case in as_cases(posteriors, None) if not case.is_point]
    if not cases:
        return excuse(ONE_DRAW)
    lines, rules = [["", *HEADINGS]], [0]
    for case in cases:
        rules.append(len(lines))
        for place, row in enumerate(mixing_rows(case.posterior, most_modes=10)):
            lines.append(["" if place else case.label, *map(literal, row.cells())])

    first = 0.2 + 0.095 * max(len(case.label) for case in cases)
    second = first + 0.3 + 0.09 * max(len(line[1]) for line in lines)
    columns = [0.1, first + 0.1, *(second + np.cumsum([1.9, 1.1, 1.1, 0.9]))]
    width, height = columns[-1] + 0.15, 0.7 + 0.28 * len(lines)
    figure = blank(width, height)
    figure.suptitle(
        "Correlation times and effective sample sizes", y=1 - 0.12 / height, fontsize=13
    )
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, width), ylim=(height, 0))
    axes.set_axis_off()
    for level, line in enumerate(lines):
        for column, text in enumerate(line):
            side = "left" if column < 2 else "right"
            axes.text(columns[column], 0.7 + 0.28 * level, text, ha=side, va="center")
    axes.hlines(0.55 + 0.28 * np.array([*rules, len(lines)]), 0.1, width - 0.1, TRUTH, lw=0.7)
    return figure


def traces(posterior: Posterior, truth: TruthSource = None) -> Figure:
    """Draw each chain's log posterior, chi-square, and slowest band powers and amplitudes.

    Args:
        posterior: One baseline's, from `open_run` or `sample`.
        truth: The path of a simulation's truth, to draw beside the result.
    """
    case = one_case(posterior, truth)
    if case.is_point:
        return excuse(ONE_DRAW)
    series = _series(case)
    chains, length = posterior.chisq.shape
    title = titled("Traces", [case])
    if chains > MOST_CHAINS:
        title += f", the first {MOST_CHAINS} of {chains} chains"
    figure, axes = grid(
        len(series) // 2, 2, title, panel=(4.3, 1.6), gap=(1.15, 1.0), top=0.8, bottom=1.0
    )
    draws = np.arange(0, length, -(-length // MOST_POINTS))
    for place, trace in zip(axes.flat, series, strict=True):
        for chain, values in enumerate(trace.values[:MOST_CHAINS]):
            style = {"color": colour(chain), "lw": 0.7, "alpha": 0.8}
            place.plot(draws, values[draws], label=f"Chain {chain}", **style)
        if trace.truth is not None:
            place.axhline(trace.truth, color=TRUTH, lw=1.2, ls="--", label="Truth")
        if trace.logarithmic:
            log_y(place, trace.values, trace.truth or np.nan)
        else:
            place.yaxis.set_major_formatter("{x:.6g}")
        place.set(xlabel="Draw", ylabel=trace.quantity)
        place.set_title(trace.title, fontsize=11, y=1.0)
    legend_below(figure, axes[1, 0], columns=7)
    return figure


class _Trace(NamedTuple):
    title: str
    quantity: str
    #: (chain, draw)
    values: Real
    truth: float | None = None
    logarithmic: bool = False


def _series(case: Case) -> list[_Trace]:
    p, truth = case.posterior, case.truth
    relative = p.log_posterior - p.log_posterior.max()
    series = [
        _Trace("Log posterior", "ln p − its largest", relative),
        _Trace("Fit to the data", "χ² per sample", p.chisq),
    ]
    for delay in _slowest(p.correlation_time)[:2]:
        title = f"Band power at {p.delay_ns[delay]:.0f} ns" + _time(p.correlation_time[delay])
        level = None if truth is None else truth.bandpower[delay]
        series.append(
            _Trace(title, f"P [{squared(case.unit)}]", p.bandpower[..., delay], level, True)
        )
    for mode in _slowest(p.systematics_correlation_time)[:2]:
        title = case.mode_labels[mode] + _time(p.systematics_correlation_time[mode])
        known = None if truth is None or truth.systematics is None else truth.systematics[mode]
        for name, part in (("Re", np.real), ("Im", np.imag)):
            level = None if known is None else float(part(known))
            series.append(
                _Trace(title, f"{name} {symbol(mode)}", part(p.systematics[..., mode]), level)
            )
    return series


def _slowest(correlation_time: Real) -> list[int]:
    return np.argsort(-correlation_time, kind="stable").tolist()


def _time(draws: float) -> str:
    return "" if np.isnan(draws) else f" (correlation time {draws:.1f})"
