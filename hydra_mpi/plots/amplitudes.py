"""The systematics amplitudes: their corner plot, and their correlation with the foregrounds."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from scipy.ndimage import gaussian_filter

from hydra_mpi.errors import InputError
from hydra_mpi.numerics import Complex, Real
from hydra_mpi.plots.canvas import DASHES, MISSING, TRUTH, colour, excuse, grid
from hydra_mpi.plots.cases import Case, Posteriors, Truths, as_cases, titled
from hydra_mpi.plots.panels import colour_bar
from hydra_mpi.results.baseline.reflections import DETECTED

NO_MODES = "This posterior has no systematics modes."
DEFAULT_MODES, MOST_MODES = 5, 12
#: The shares of the posterior inside the contours: those of 1, 2 and 3 σ in one dimension.
CONTOURS = (0.683, 0.954, 0.997)
#: A contour is drawn only if at least this many draws lie outside it.
FEWEST_OUTSIDE = 10
FEWEST_FIELD_DRAWS = 10


def corner(
    posteriors: Posteriors, truth: Truths = None, *, modes: Sequence[int] | None = None
) -> Figure:
    """Draw the joint posterior of the moduli of the systematics amplitudes.

    Contours hold 68.3%, 95.4% and 99.7%, as far as there are draws enough to place them.

    Args:
        posteriors: One baseline's posterior, or a mapping from labels to at most six that are to be
            compared.
        truth: The path of a simulation's truth, or a mapping from the same labels to such paths.
        modes: Places on the last axis of `systematics`. By default, up to five detected ones.
    """
    cases = [case for case in as_cases(posteriors, truth) if case.regions]
    if not cases:
        return excuse(NO_MODES)
    count = min(len(case.mode_labels) for case in cases)
    chosen = detected_modes(cases[0], DEFAULT_MODES, count) if modes is None else list(modes)
    if not 1 <= len(chosen) <= MOST_MODES or not all(0 <= mode < count for mode in chosen):
        raise InputError(f"modes is {chosen}: give 1 to {MOST_MODES} of 0 to {count - 1}.")

    size = len(chosen)
    side = 1.6 if size > 2 else 2.6
    title = titled("Systematics amplitudes", cases)
    if size < count:
        title += f", {size} of {count} modes"
    right = 3.6 if size == 1 else 0.4
    figure, axes = grid(
        size, size, title, panel=(side, side), gap=(0.12, 0.12), top=0.6, right=right, bottom=0.95
    )
    draws = [np.abs(_pooled(case.posterior.systematics))[:, chosen] for case in cases]
    truths = [
        np.abs(case.truth.systematics)[chosen]
        for case in cases
        if case.truth is not None and case.truth.systematics is not None
    ]
    limits = _limits(draws, truths)
    for row, column in np.ndindex(size, size):
        place = axes[row, column]
        if column > row:
            place.remove()
            continue
        for index, values in enumerate(draws):
            if row == column:
                _histogram(place, values[:, row], index)
            else:
                _contours(place, values[:, column], values[:, row], index)
        for values in truths:
            place.axvline(values[column], color=TRUTH, lw=0.9)
            if row > column:
                place.axhline(values[row], color=TRUTH, lw=0.9)
        _frame(place, row, column, chosen, limits)

    handles = [
        Line2D([], [], color=colour(index), ls=_dashes(index), label=case.label)
        for index, case in enumerate(cases)
    ]
    handles += [Line2D([], [], color=TRUTH, lw=0.9, label="Truth")] * bool(truths)
    if len(cases) == 1:
        names = cases[0].mode_labels
        handles += [Line2D([], [], ls="none", label=f"{symbol(m)}: {names[m]}") for m in chosen]
    anchor = (1, 1 - 0.5 / figure.get_figheight())
    figure.legend(handles=handles, loc="upper right", bbox_to_anchor=anchor, frameon=False)
    return figure


def correlation(posteriors: Posteriors, *, time: int | None = None) -> Figure:
    """Draw the correlation between the foreground amplitudes at one time and the systematics.

    It is the modulus of Pearson's coefficient of the complex draws, which no choice of phase
    alters. The run must have kept whole draws of the fields: `output.fields_every`.

    Args:
        posteriors: One baseline's posterior, or a mapping from labels to at most six that are to be
            compared.
        time: The index of the time. By default it is the middle of those that have a foreground.
    """
    cases = [case for case in as_cases(posteriors, None) if case.regions]
    if not cases:
        return excuse(NO_MODES)
    if any(case.is_point for case in cases):
        return excuse("A single draw, as from a MAP run, has no correlations.")
    fewest = min(len(case.posterior.chisq) * len(case.posterior.field_draws) for case in cases)
    if fewest < FEWEST_FIELD_DRAWS:
        return excuse(
            f"This needs at least {FEWEST_FIELD_DRAWS} whole draws of the foregrounds, and the run "
            f"kept {fewest}. Run again with --set output.fields_every=10."
        )
    side = 5.2 if len(cases) == 1 else 3.3
    title = titled("Correlation of foregrounds and systematics", cases)
    figure, axes = grid(1, len(cases), title, panel=(side, side), gap=(0.9, 0), top=1.0, right=1.2)
    for place, case in zip(axes[0], cases, strict=True):
        at = _time_index(case, time)
        matrix, count = correlation_matrix(case, at)
        image = place.imshow(matrix, vmin=0, vmax=1, cmap="cividis", interpolation="nearest")
        place.set_facecolor(MISSING)
        modes = len(case.mode_labels)
        split = len(matrix) - modes
        names = [symbol(m, "a") for m in range(split)] + [symbol(m) for m in range(modes)]
        step = -(-len(names) // int(2.5 * side))
        ticks = [*range(0, split - step // 2, step), *range(split, len(names), step)]
        for axis, line in ((place.xaxis, place.axvline), (place.yaxis, place.axhline)):
            axis.set_ticks(ticks, [names[tick] for tick in ticks])
            axis.set_label_text("Foreground a, systematics b")
            line(split - 0.5, color="white", lw=1.2)
        name = f"{case.label}\n" * (len(cases) > 1)
        place.set_title(f"{name}time {at}; chance gives {count**-0.5:.2f}", fontsize=11)
    colour_bar(axes[0, -1], image, "|Pearson's r|", width=0.04)
    return figure


def correlation_matrix(case: Case, time: int) -> tuple[Real, int]:
    """Return `|r|` among the foreground and then the systematics modes, and the draws behind it."""
    posterior = case.posterior
    parts = (
        posterior.foreground_amplitudes[:, :, time],
        posterior.systematics[:, posterior.field_draws],
    )
    draws = _pooled(np.concatenate(parts, axis=-1))
    draws = draws - draws[0]  # What is held becomes exactly 0, and so NaN, not rounding error.
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.atleast_2d(np.abs(np.corrcoef(draws, rowvar=False))), len(draws)


def detected_modes(case: Case, most: int, among: int | None = None) -> list[int]:
    """Return the most significant modes: those that are detected, or else the best two."""
    significance = case.mode_significance[:among]
    count = np.clip(np.count_nonzero(significance > DETECTED), 2, most)
    return sorted(np.argsort(-significance, kind="stable")[:count].tolist())


def symbol(index: int, letter: str = "b") -> str:
    """Return `b₀` and the like. Modes count from 0, as in the arrays."""
    return letter + str(index).translate(str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉"))


def _time_index(case: Case, time: int | None) -> int:
    informative = np.flatnonzero(case.posterior.record.arrays["informative"])
    if time is None:
        return int(informative[len(informative) // 2])
    if time not in informative:
        raise InputError(
            f"Time {time} has no foregrounds: give an index from {informative[0]} to "
            f"{informative[-1]} that is not flagged."
        )
    return time


def _pooled(draws: Complex) -> Complex:
    return draws.reshape(-1, draws.shape[-1])


def _dashes(index: int) -> str:
    return DASHES[index % len(DASHES)]


def _limits(draws: list[Real], truths: list[Real]) -> Real:
    """Return (mode, 2) ranges that hold nearly all the draws, and the truth."""
    ends = np.vstack([*(np.quantile(part, (0.001, 0.999), axis=0) for part in draws), *truths])
    low, high = ends.min(axis=0), ends.max(axis=0)
    margin = np.where(high > low, 0.12 * (high - low), 0.05 * high + 1e-12)
    return np.transpose([low - margin, high + margin])


def _histogram(axes: Axes, values: Real, index: int) -> None:
    style: dict[str, Any] = {"color": colour(index), "ls": _dashes(index), "lw": 1.5}
    if np.ptp(values) == 0:
        axes.axvline(values[0], **style)
        return
    counts, bounds = np.histogram(values, int(np.clip(np.sqrt(len(values)) / 2, 4, 30)))
    axes.stairs(counts / counts.max(), bounds, **style)


def _contours(axes: Axes, x: Real, y: Real, index: int) -> None:
    shares = [share for share in CONTOURS if (1 - share) * len(x) >= FEWEST_OUTSIDE]
    if not shares or np.ptp(x) == 0 or np.ptp(y) == 0:
        axes.plot(x[:300], y[:300], ".", color=colour(index), ms=3 if len(x) > 1 else 9)
        return
    across, up, density, levels = density_levels(x, y, shares)
    style: dict[str, Any] = {
        "colors": colour(index),
        "linestyles": _dashes(index),
        "linewidths": 1.1,
    }
    axes.contour(across, up, density, levels, **style)
    axes.contourf(across, up, density, [levels[-1], np.inf], colors=colour(index), alpha=0.25)


def density_levels(x: Real, y: Real, shares: list[float]) -> tuple[Real, Real, Real, Real]:
    """Return a grid's two coordinates, a smooth density on it, and the levels that hold `shares`.

    The draws are smoothed along their own principal axes, so a thin ridge stays thin, and the
    levels are quantiles of the density at the draws, so smoothing does not widen the contours.
    """
    points = np.array([x - x.mean(), y - y.mean()]) / [[x.std()], [y.std()]]
    variances, directions = np.linalg.eigh(np.cov(points))
    stretch = directions * np.sqrt(np.maximum(variances, 1e-12))
    white = np.linalg.solve(stretch, points)
    bounds = np.linspace(-6, 6, 97)
    cells = np.clip(np.digitize(white, bounds) - 1, 0, len(bounds) - 2)
    counts = np.zeros((len(bounds) - 1,) * 2)
    np.add.at(counts, tuple(cells), 1)
    density = gaussian_filter(counts, 1.6 * len(x) ** (-1 / 6) / (bounds[1] - bounds[0]))
    levels = np.unique(np.quantile(density[tuple(cells)], 1 - np.array(shares)))
    centres = (bounds[1:] + bounds[:-1]) / 2
    across, up = np.tensordot(stretch, np.meshgrid(centres, centres, indexing="ij"), 1)
    return across * x.std() + x.mean(), up * y.std() + y.mean(), density, levels


def _frame(axes: Axes, row: int, column: int, chosen: list[int], limits: Real) -> None:
    axes.set(xlim=limits[column], ylim=limits[row] if row > column else (0, 1.1))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(4, prune="both"))
        axis.set_major_formatter("{x:.6g}")
    is_bottom = row == len(chosen) - 1
    axes.tick_params(labelsize=9, labelbottom=is_bottom, labelleft=column == 0)
    axes.tick_params(axis="x", labelrotation=45)
    if is_bottom:
        axes.set_xlabel(f"|{symbol(chosen[column])}|", fontsize=12)
    if row == column:
        axes.set_yticks([])
    if column == 0:
        axes.set_ylabel(f"|{symbol(chosen[row])}|" if row else "Density", fontsize=12)
