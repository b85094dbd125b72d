"""Grids of colour maps, against frequency and LST or against delay and fringe rate."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import FuncFormatter, MaxNLocator

from hydra_mpi.data.baseline import SIDEREAL_RATE_RAD_S
from hydra_mpi.numerics import Real
from hydra_mpi.plots.canvas import MISSING, Plot, grid, log_ticks, positive_range
from hydra_mpi.plots.cases import Case
from hydra_mpi.plots.transforms import cadence_s, fringe_rates_mHz, stretches

#: Of amplitude. The taper's sidelobes lie 4.6 decades down, and noise often lies below them.
DECADES = 7


@dataclass(frozen=True)
class Panel:
    case: Case
    title: str
    #: (time, channel), or (fringe rate, delay) if `transformed`. None leaves the place empty.
    values: Real | None
    #: The label of the colour bar. Panels with the same label and `group` share their scale.
    quantity: str
    group: str = ""
    transformed: bool = False
    signed: bool = False


def draw_panels(rows: list[list[Panel]], title: str) -> Plot:
    """Draw the panels as they are nested, each with its own colour bar."""
    columns = max(map(len, rows))
    figure, axes = grid(len(rows), columns, title, panel=(2.5, 1.9), gap=(1.95, 1.0), right=1.2)
    panels = [panel for row in rows for panel in row if panel.values is not None]
    for row, places in zip(rows, axes, strict=True):
        for place, panel in zip(places, [*row, *[None] * columns], strict=False):
            if panel is None or panel.values is None:
                place.remove()
                continue
            scale = panel.quantity, panel.group
            shared = [other.values for other in panels if (other.quantity, other.group) == scale]
            _draw(place, panel, panel.values, _norm(shared, panel))
    return figure


def side_by_side(columns: list[list[Panel]], wrap: int) -> list[list[Panel]]:
    """Give each case a column, or wrap the panels of a single case into rows of `wrap`."""
    if len(columns) > 1:
        rows = [list(row) for row in zip(*columns, strict=True)]
        return [row for row in rows if any(panel.values is not None for panel in row)]
    panels = [panel for panel in columns[0] if panel.values is not None]
    return [panels[start : start + wrap] for start in range(0, len(panels), wrap)]


def edges(centres: Real, lone_width: float = 1.0) -> Real:
    """Return the edges of the cells around ascending centres."""
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5]) * lone_width
    middles = (centres[1:] + centres[:-1]) / 2
    return np.r_[2 * centres[0] - middles[0], middles, 2 * centres[-1] - middles[-1]]


def colour_bar(axes: Axes, image: ScalarMappable, label: str, width: float = 0.05) -> None:
    """Put a colour bar to the right of `axes`. Its width is a share of theirs."""
    box = axes.get_position()
    place = axes.figure.add_axes(
        (box.x1 + 0.7 * width * box.width, box.y0, width * box.width, box.height)
    )
    bar = axes.figure.colorbar(image, cax=place, label=label)
    if isinstance(image.norm, LogNorm):
        log_ticks(bar.ax.yaxis, *image.get_clim())
    else:
        bar.ax.yaxis.set_major_locator(MaxNLocator(5))
        bar.ax.yaxis.set_major_formatter("{x:.5g}")
    bar.minorticks_off()


def _norm(shared: list, panel: Panel) -> Normalize:
    if panel.transformed:
        return LogNorm(*positive_range(*shared, decades=DECADES))
    values = np.concatenate([np.ravel(part) for part in shared])
    values = values[np.isfinite(values)]
    if not values.size:
        return Normalize(0, 1)
    if panel.signed:
        reach = float(np.quantile(abs(values), 0.995)) or 1.0
        return Normalize(-reach, reach)
    low, high = values.min(), values.max()
    return Normalize(low, high) if high > low else Normalize(low - 0.5, high + 0.5)


def _draw(axes: Axes, panel: Panel, values: Real, norm: Normalize) -> None:
    posterior = panel.case.posterior
    if panel.transformed:
        across, up = edges(posterior.delay_ns), edges(fringe_rates_mHz(posterior.time_s))
        values = np.maximum(values, norm.vmin or 0)
        axes.set(xlabel="Delay [ns]", ylabel="Fringe rate [mHz]")
        _mark_modes(axes, panel.case)
    else:
        across = edges(posterior.freq_Hz / 1e6)
        up, values = _time_rows(axes, panel.case, values)
        axes.set_xlabel("Frequency [MHz]")
    palette = colormaps["RdBu_r" if panel.signed else "viridis"].with_extremes(bad=MISSING)
    image = axes.pcolormesh(across, up, values, norm=norm, cmap=palette, rasterized=True)
    reach = panel.case.fringe_reach_mHz if panel.transformed else np.inf
    axes.set(xlim=across[[0, -1]], ylim=up[[0, -1]].clip(-reach, reach))
    # A title at a given height spares matplotlib a trial drawing of the axes.
    axes.set_title(panel.title, fontsize=11, y=1.0)
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    if len(posterior.time_s) == 1:
        axes.set_yticks([up.mean()])
    colour_bar(axes, image, panel.quantity)


def _time_rows(axes: Axes, case: Case, values: Real) -> tuple[Real, Real]:
    """Label the time axis, and return its edges and the values, with a blank row for each gap."""
    time_s = case.posterior.time_s
    parts = stretches(time_s)
    bounds_s = np.concatenate([edges(time_s[part], cadence_s(time_s)) for part in parts])
    values = np.insert(values, [part[0] for part in parts[1:]], np.nan, axis=0)
    lst_rad = case.posterior.record.arrays.get("lst_rad")
    if lst_rad is None:
        axes.set_ylabel("Time [min]")
        return bounds_s / 60, values
    axes.set_ylabel("LST [h]")
    axes.yaxis.set_major_formatter(FuncFormatter(lambda hours, _: f"{round(hours, 4) % 24:.5g}"))
    return (lst_rad[0] + (bounds_s - time_s[0]) * SIDEREAL_RATE_RAD_S) * 12 / np.pi, values


def _mark_modes(axes: Axes, case: Case) -> None:
    """Point to the modelled systematics from the top and right edges, to hide nothing."""
    delays = [np.mean(region["delay_ns"]) for region in case.regions]
    rates = [np.mean(region["fringe_rate_mHz"]) for region in case.regions]
    edge = np.full(len(delays), 0.97)
    style: dict[str, Any] = {"markersize": 5, "markerfacecolor": "white", "mew": 0.5, "zorder": 3}
    axes.plot(delays, edge, "kv", transform=axes.get_xaxis_transform(), **style)
    axes.plot(edge, rates, "k<", transform=axes.get_yaxis_transform(), **style)
