"""Figures, colours and labels that all the plots share.

Margins are fixed in inches and labels are plain Unicode, because matplotlib's layout engines and
its mathtext would each double the time that a report takes.
"""

import io
import math
import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter, NullLocator

#: Okabe and Ito's palette, which survives the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
MARKERS = ("o", "s", "^", "D", "v", "P")
DASHES = ("-", "--", "-.", ":")
TRUTH = "black"
MISSING = "#BBBBBB"

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


class Plot(Figure):
    """A figure that a notebook can show without pyplot."""

    #: Why nothing is drawn, if nothing is.
    excuse: str | None = None

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def blank(width: float, height: float) -> Plot:
    """Return an empty figure, whose margins no layout engine in the user's rcParams will move."""
    figure = Plot(figsize=(width, height))
    figure.set_layout_engine("none")
    return figure


def grid(
    rows: int,
    columns: int,
    title: str,
    *,
    panel: tuple[float, float],
    gap: tuple[float, float] = (1.0, 0.9),
    right: float = 0.3,
    top: float = 0.8,
    bottom: float = 0.65,
) -> tuple[Plot, Any]:
    """Return a figure and its (row, column) axes. Sizes are in inches, as (across, down)."""
    left = 0.95
    width = left + columns * panel[0] + (columns - 1) * gap[0] + right
    height = top + rows * panel[1] + (rows - 1) * gap[1] + bottom
    figure = blank(width, height)
    spacing = {
        "left": left / width,
        "right": 1 - right / width,
        "top": 1 - top / height,
        "bottom": bottom / height,
        "wspace": gap[0] / panel[0],
        "hspace": gap[1] / panel[1],
    }
    axes = figure.subplots(rows, columns, squeeze=False, gridspec_kw=spacing)
    figure.suptitle(title, y=1 - 0.12 / height, fontsize=13)
    return figure, axes


def legend_below(figure: Figure, axes: Axes, columns: int = 4) -> None:
    """Put the legend of `axes` in the bottom margin, where it hides no data."""
    figure.legend(
        *axes.get_legend_handles_labels(), loc="lower center", ncols=columns, frameon=False
    )


def excuse(reason: str) -> Plot:
    """Return a figure that only says why there is nothing to draw."""
    figure = blank(7, 1.3)
    figure.text(0.5, 0.5, textwrap.fill(literal(reason, 300), 75), ha="center", va="center")
    figure.excuse = reason
    return figure


def literal(text: object, limit: int = 40) -> str:
    """Make a user's text safe to draw: one short line that matplotlib will not parse."""
    line = "".join(letter if letter.isprintable() else " " for letter in str(text))
    if len(line) > limit:
        line = line[: limit - 1] + "…"
    return line.replace("$", r"\$")


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def log_label(value: float, _: int | None = None) -> str:
    """Write a tick as `10⁻³` or `2×10⁻³`."""
    if not 0 < value < math.inf:
        return ""
    mantissa, exponent = f"{value:.2e}".split("e")
    factor = "" if float(mantissa) == 1 else f"{float(mantissa):g}×"
    return f"{factor}10{str(int(exponent)).translate(_SUPERSCRIPTS)}"


def log_ticks(axis: Axis, low: float, high: float, most: int = 8) -> None:
    """Give a logarithmic axis a few plain labels, however narrow or wide its range."""
    decades = math.log10(high / low)
    axis.set_major_locator(LogLocator(subs=(1,) if decades > 2 else (1, 2, 5), numticks=most))
    axis.set_major_formatter(FuncFormatter(log_label))
    axis.set_minor_formatter(NullFormatter())
    if decades > 4:
        axis.set_minor_locator(NullLocator())


def positive_range(*values: Any, decades: float = 30) -> tuple[float, float]:
    """Return limits for a log scale that hold the values, down to `decades` under the largest."""
    every = np.concatenate([np.ravel(value) for value in values])
    every = every[np.isfinite(every) & (every > 0)]
    if not every.size:
        return 0.1, 10.0
    high = float(every.max())
    return min(max(float(every.min()), high * 10.0**-decades), high / 3), high


def log_y(axes: Axes, *values: Any, decades: float = 30) -> None:
    """Make the vertical axis logarithmic, with room for `values`."""
    low, high = positive_range(*values, decades=decades)
    margin = (high / low) ** 0.06
    axes.set_yscale("log")
    axes.set_ylim(low / margin, high * margin)
    log_ticks(axes.yaxis, low, high)
