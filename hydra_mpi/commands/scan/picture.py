"""The delay–fringe-rate map of one search."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from hydra_mpi.data.baseline import Key
from hydra_mpi.plots.canvas import COLOURS, grid, legend_below, literal, log_ticks, log_y
from hydra_mpi.search.proposal import feature_range
from hydra_mpi.search.search import Picture, Search

SCALE = "Amplitude / noise"
STAGES = "Before the fit", "After the fit"


def draw_map(key: Key, result: Search) -> Figure:
    """Draw the map before and after the fit, over its cut at fringe rate 0.

    A single time, or an autocorrelation, has only the cut.
    """
    before = result.pictures[0]
    maps = 2 if len(before.fringe_rate_mHz) > 1 else 0
    title = f"Systematics of {literal(key)}"
    figure, axes = grid(maps + 1, 1, title, panel=(8, 2.1), gap=(0, 0.65), right=1.2, bottom=1.05)
    top = max(10.0, float(before.significance.max()))
    for panel, picture, stage in zip(axes[:maps, 0], result.pictures, STAGES, strict=False):
        _draw_plane(figure, panel, picture, top)
        panel.set_title(stage)

    cut = axes[-1, 0]
    steady = [p.significance[len(p.significance) // 2] for p in result.pictures]
    for values, stage, colour, dash in zip(steady, STAGES, COLOURS, ("-", "--"), strict=False):
        shown = np.where(values > 0, values, np.nan)
        cut.plot(before.delay_ns, shown, dash, color=colour, linewidth=0.9, label=stage)
    log_y(cut, [0.3, max(10.0, 2 * steady[0].max())])
    cut.set(title="At fringe rate 0", xlabel="Delay (ns)", ylabel=SCALE)
    reach = result.foreground_ns
    cut.axvspan(-reach, reach, color="0.85", zorder=0, label="Foreground delays")

    for one in result.features:
        sky = one.cause == "sky"
        label, colour = ("May be sky", COLOURS[0]) if sky else ("Cross-talk or broad", COLOURS[2])
        if label in cut.get_legend_handles_labels()[1]:
            label = "_"
        cut.axvspan(*feature_range(one), color=colour, alpha=0.2, linewidth=0, label=label)

    for ambiguous, marker, label in ((False, "o", "Found"), (True, "s", "Found, ambiguous")):
        found = [d for d in result.detections if d.ambiguous == ambiguous]
        if not found:
            continue
        style = {"marker": marker, "linestyle": "", "fillstyle": "none", "markersize": 9}
        delays, rates = [d.delay_ns for d in found], [d.fringe_rate_mHz for d in found]
        for panel in axes[:maps, 0]:
            panel.plot(delays, rates, color=COLOURS[1], **style)
        delays = [d.delay_ns for d in found if d.steady]
        heights = np.interp(delays, before.delay_ns, steady[0])
        cut.plot(delays, heights, color=COLOURS[1], label=label, **style)
    for panel in axes[:, 0]:
        panel.set_xlim(before.delay_ns[0], before.delay_ns[-1])
    legend_below(figure, cut, columns=4)
    return figure


def _draw_plane(figure: Figure, panel: Axes, picture: Picture, top: float) -> None:
    def edges(centres: np.ndarray) -> tuple[float, float]:
        half = (centres[1] - centres[0]) / 2
        return centres[0] - half, centres[-1] + half

    image = panel.imshow(
        np.maximum(picture.significance, 1),
        norm=LogNorm(1, top),
        cmap="cividis",
        origin="lower",
        aspect="auto",
        extent=(*edges(picture.delay_ns), *edges(picture.fringe_rate_mHz)),
    )
    panel.set_ylabel("Fringe rate (mHz)")
    bar = figure.colorbar(image, cax=panel.inset_axes((1.015, 0, 0.02, 1)), label=SCALE)
    log_ticks(bar.ax.yaxis, 1, top)
