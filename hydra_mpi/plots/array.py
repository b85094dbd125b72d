"""The whole array's spectrum: its limits, null tests and windows, and each group's part in it."""

import os
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter
from numpy.typing import ArrayLike

from hydra_mpi.errors import InputError
from hydra_mpi.numerics import Mask, Real
from hydra_mpi.plots.canvas import (
    COLOURS,
    MARKERS,
    MISSING,
    TRUTH,
    colour,
    excuse,
    grid,
    legend_below,
    log_label,
    log_y,
)
from hydra_mpi.plots.overview import LIGHT_M_PER_NS, length_columns
from hydra_mpi.plots.panels import colour_bar
from hydra_mpi.plots.spectra import ARROW, NOISE
from hydra_mpi.results.spectrum.spectrum import Spectrum, SpectrumGroup
from hydra_mpi.results.spectrum.text import checks_in_sigma, data_unit, has_rough_beam, quantity
from hydra_mpi.simulate.truth import load_truth

_FOREGROUND: dict[str, Any] = {"color": "#E4E4E4", "lw": 0, "zorder": 0}
_SUSPECT: dict[str, Any] = {"facecolor": "#FCEBCB", "edgecolor": "#F0C36D", "hatch": "//", "lw": 0}
_CHECKS = ("nights", "baselines", "times", "groups")
_PANEL = (6.2, 3.7)


def array_spectrum(
    spectrum: Spectrum, truth: str | os.PathLike[str] | ArrayLike | None = None
) -> Figure:
    """Draw `Δ²(k)`: detections as points, limits as arrows, and the thermal error as a line.

    Data with no cosmological units keep their own.

    Args:
        spectrum: The array's, from `open_spectrum` or `estimate_spectrum`.
        truth: The path of a simulation's truth, or the true band powers in the data's units
            squared.
    """
    s = _checked(spectrum)
    if s.foreground_dominated.all():
        return excuse("The foregrounds dominate every bin.")
    name, unit, factor = quantity(s)
    factor = np.where(s.foreground_dominated, np.nan, factor)
    figure, axes = _frame(s, "The array's power spectrum", f"{name} [{unit}]", 3)
    x, _ = _bins(s)
    thermal, true = factor * s.noise_bandpower, factor * true_bandpowers(s, truth)
    axes.plot(x, thermal, "--", marker="_" if len(x) == 1 else "", color=NOISE, lw=1.2)
    axes.lines[-1].set_label("Thermal error, 1σ")
    if np.isfinite(true).any():
        axes.plot(x, true, color=TRUTH, lw=1.2, label="True spectrum")

    low, median, high = (factor * s.quantile(level) for level in (0.025, 0.5, 0.975))
    found = s.detected & s.quotable
    points: dict[str, Any] = {"color": COLOURS[0], "fmt": "o", "ms": 5, "capsize": 2}
    for bins, name, face in (
        (found & ~s.suspect, "Detection", COLOURS[0]),
        (found & s.suspect, "Suspect excess", "white"),
    ):
        if bins.any():
            spread, label = np.array([median - low, high - median]), f"{name}, 95% interval"
            axes.errorbar(x[bins], median[bins], spread[:, bins], mfc=face, label=label, **points)

    limited, doubted = ~s.detected & s.quotable, ~s.quotable & ~s.foreground_dominated
    if doubted.any():
        doubts: dict[str, Any] = {"marker": "v", "ls": "", "color": NOISE, "mfc": "none"}
        axes.plot(x[doubted], (factor * s.upper_limit)[doubted], label="Not quotable", **doubts)
    limit, two_sigma = (factor * s.upper_limit)[limited], (factor * s.two_sigma_limit)[limited]
    if limited.any():
        arrows: dict[str, Any] = {"marker": ARROW, "ms": 20, "mew": 1.3, "ls": ""}
        axes.plot(x[limited], limit, color=COLOURS[0], mfc="none", label="95% limit", **arrows)
        axes.plot(x[limited], two_sigma, "x", color=COLOURS[1], ms=5, label="2σ limit, as HERA's")
    log_y(
        axes,
        thermal,
        true,
        low[found],
        high[found],
        limit,
        limit / 1.5,
        two_sigma,
        (factor * s.upper_limit)[doubted],
    )
    if has_rough_beam(s):
        caveat = "mK² depend on the beam: here a rough model of a dish"
        axes.set_title(caveat, loc="right", fontsize=8, color=NOISE, pad=3)
    legend_below(figure, axes, columns=3)
    return figure


def array_nulls(spectrum: Spectrum) -> Figure:
    """Draw each null test, and the comparison of the groups, in standard deviations.

    Args:
        spectrum: The array's, from `open_spectrum` or `estimate_spectrum`.
    """
    checks = checks_in_sigma(_checked(spectrum))
    if not checks:
        return excuse("The data allow no null test.")
    figure, axes = _frame(spectrum, "Null tests", "Departure from zero [σ]", 3)
    (x, edges), threshold = _bins(spectrum), spectrum.facts["threshold"]
    quoted = ~spectrum.foreground_dominated
    for index, (name, sigmas) in enumerate(checks.items()):
        across = x + 0.15 * np.diff(edges) * (index - (len(checks) - 1) / 2)
        label = "Groups compared" if name == "groups" else f"Null of the {name}"
        kind = _CHECKS.index(name)
        axes.plot(
            across[quoted], sigmas[quoted], MARKERS[kind], color=colour(kind), ms=5, label=label
        )
    axes.axhline(0, color=TRUTH, lw=0.6)
    for sign, label in ((1, f"Threshold, {threshold:.1f}σ"), (-1, "")):
        axes.axhline(sign * threshold, color=TRUTH, ls="--", lw=1, label=label)

    values = np.array(list(checks.values()))[:, quoted]
    reach = values[np.isfinite(values)]
    low, high = 1.3 * reach.min(initial=-threshold), 1.3 * reach.max(initial=threshold)
    if high - low > 30:
        axes.set_yscale("symlog", linthresh=10, linscale=2)
        decades = 10.0 ** np.arange(1, 10)
        axes.set_yticks([*-decades[::-1], -5, 0, 5, *decades])
        axes.yaxis.set_major_formatter(FuncFormatter(lambda y, _: f"{y:g}".replace("-", "−")))
    axes.set_ylim(low, high)
    legend_below(figure, axes, columns=3)
    return figure


def array_windows(spectrum: Spectrum) -> Figure:
    """Draw each bin's window function: the weight that its estimate gives to power elsewhere.

    Args:
        spectrum: The array's, from `open_spectrum` or `estimate_spectrum`.
    """
    s = _checked(spectrum)
    if s.foreground_dominated.all():
        return excuse("The foregrounds dominate every bin.")
    # The fine bins are in what the user's are in, so that both have exact edges.
    figure, axes = _frame(s, "Window functions", "Weight per width of the bin", 1, s.edges)
    fine, widths = s.window_edges, np.diff(s.edges)
    density, quoted = s.window * widths[:, None] / np.diff(fine), ~s.foreground_dominated
    for index in np.flatnonzero(quoted):
        style: dict[str, Any] = {"ls": ":", "lw": 1} if s.suspect[index] else {"lw": 1.3}
        axes.stairs(density[index], fine, baseline=None, color=colour(index), **style)
    # A bin far brighter than its neighbours has large sidelobes, which need not set the scale.
    shown = density[clean if (clean := quoted & ~s.suspect).any() else quoted]
    axes.set_ylim(shown.min() - 0.08 * np.ptp(shown), shown.max() + 0.08 * np.ptp(shown))
    axes.plot([], [], color=colour(0), label="One bin's window")
    axes.axhline(0, color=TRUTH, lw=0.6)
    axes.set_xlim(max(fine[0], s.edges[0] - widths[0]), min(fine[-1], s.edges[-1] + widths[-1]))
    legend_below(figure, axes, columns=3)
    return figure


def array_wedge(spectrum: Spectrum) -> Figure:
    """Draw the groups' own estimates against baseline length and delay, with the horizon.

    A column is the weighted mean of the groups of nearly one length.

    Args:
        spectrum: The array's, from `open_spectrum` or `estimate_spectrum`.
    """
    s = _checked(spectrum)
    groups = [group for group in s.groups if np.isfinite(group.length_m)]
    if not groups:
        return excuse("The data give no baseline lengths.")
    columns, centres_m, across = length_columns(np.array([group.length_m for group in groups]))
    merged = [_merge([groups[index] for index in np.flatnonzero(rows)]) for rows in columns]
    edges_ns, power, error = map(np.array, zip(*merged, strict=True))
    factor = np.where(s.foreground_dominated, np.nan, s.mK2_factor or 1.0)
    power, error = power * factor, error * factor
    if not np.isfinite(power).any():
        return excuse("The foregrounds dominate every bin.")

    title = "Power against delay and baseline length"
    figure, panels = grid(1, 1, title, panel=_PANEL, right=1.4, top=0.55, bottom=1.05)
    axes = panels[0, 0]
    # The scale is linear within the noise, where an estimate may be negative.
    noise = 10 ** np.round(np.log10(np.nanmedian(error)))
    top = max(np.nanmax(power), 10 * noise)
    norm = SymLogNorm(noise, linscale=0.5, vmin=-noise, vmax=top)
    palette = colormaps["viridis"].with_extremes(bad=MISSING)
    for column, (up, values) in enumerate(zip(edges_ns, power, strict=True)):
        sides = across[column : column + 2]
        image = axes.pcolormesh(sides, up, values[:, None], norm=norm, cmap=palette)
        for index in np.flatnonzero(s.suspect & np.isfinite(values)):
            hatching: dict[str, Any] = _SUSPECT | {"facecolor": "none", "edgecolor": COLOURS[1]}
            axes.fill_between(sides, up[index], up[index + 1], **hatching)
    axes.fill_between([], [], color=MISSING, label="Foregrounds, or no bin")
    if (s.suspect & ~s.foreground_dominated).any():
        axes.fill_between([], [], label="Suspect", **_SUSPECT | {"edgecolor": COLOURS[1]})
    axes.plot(across, across / LIGHT_M_PER_NS, "--", color=TRUTH, lw=1.2, label="Horizon")
    marks: dict[str, Any] = {"color": TRUTH, "mfc": "white", "clip_on": False, "ms": 4}
    axes.plot(centres_m, np.full(len(centres_m), edges_ns.max()), "v", label="Lengths", **marks)
    axes.set(xlabel="Baseline length [m]", ylabel="|Delay| [ns]", facecolor=MISSING)
    axes.set(xlim=across[[0, -1]], ylim=(0, edges_ns.max()))

    label = "P(k) [mK² h⁻³ Mpc³]" if s.mK2_factor else f"Band power [{data_unit(s)}]"
    colour_bar(axes, image, label, width=0.025)
    ticks = [-noise, 0, *noise * 10 ** np.arange(np.log10(top / noise) + 1e-9)]
    figure.axes[-1].set_yticks(
        ticks, ["−" * int(t < 0) + (log_label(abs(t)) or "0") for t in ticks]
    )
    legend_below(figure, axes)
    return figure


def true_bandpowers(spectrum: Spectrum, truth: str | os.PathLike[str] | ArrayLike | None) -> Real:
    """Return the (bin,) truth. A simulation's is averaged over each bin's delays and the groups."""
    bins = len(spectrum.estimate)
    if not isinstance(truth, str | os.PathLike):
        values = np.asarray(np.nan if truth is None else truth, float)
        if values.shape not in ((), (bins,)):
            raise InputError(f"truth has the shape {values.shape}: give one number, or {bins}.")
        return np.broadcast_to(values, bins)

    freq_Hz = spectrum.freq_Hz
    delay_ns = 1e9 * np.fft.fftshift(np.fft.fftfreq(len(freq_Hz), freq_Hz[1] - freq_Hz[0]))
    total, weight = np.zeros((2, bins))
    for group in spectrum.groups:
        one = load_truth(os.fspath(truth), group.members[0].key)
        if one is None or len(one.bandpower) != len(freq_Hz):
            raise InputError(f"{os.fspath(truth)} is not the truth of these baselines and band.")
        within = np.linspace(group.delay_edges_ns[:-1], group.delay_edges_ns[1:], 9)
        mean = np.interp([within, -within], delay_ns, one.bandpower).mean(axis=(0, 1))
        own = np.nan_to_num(group.error**-2)
        total, weight = total + own * mean, weight + own
    return total / np.where(weight > 0, weight, np.nan)


def _checked(spectrum: Spectrum) -> Spectrum:
    if not isinstance(spectrum, Spectrum):
        raise InputError(f"Expected open_spectrum(dir), not a {type(spectrum).__name__}.")
    return spectrum


def _bins(spectrum: Spectrum) -> tuple[Real, Real]:
    """Return the bins' centres and edges: in `k` where there is one, else in delay."""
    if spectrum.k is None or spectrum.k_edges is None:
        return spectrum.delay_ns, spectrum.edges
    return spectrum.k, spectrum.k_edges


def _frame(
    spectrum: Spectrum, title: str, ylabel: str, legend_rows: int, own_edges: Real | None = None
) -> tuple[Figure, Axes]:
    """Return a figure whose axes span the bins, with those that are not to be trusted shaded."""
    if spectrum.redshift is not None:
        title += f" at z = {spectrum.redshift:.2f}"
    figure, panels = grid(1, 1, title, panel=_PANEL, top=0.6, bottom=0.75 + 0.2 * legend_rows)
    axes = panels[0, 0]
    edges = _bins(spectrum)[1] if own_edges is None else own_edges
    in_k = spectrum.k is not None if own_edges is None else spectrum.binned_in == "k"
    axes.set(xlim=edges[[0, -1]], xlabel="k [h / Mpc]" if in_k else "|Delay| [ns]", ylabel=ylabel)
    axes.tick_params(which="both", direction="in", top=True, right=True)
    foreground = spectrum.foreground_dominated
    _shade(axes, edges, foreground, "Foreground-dominated", _FOREGROUND)
    _shade(axes, edges, spectrum.suspect & ~foreground, "Suspect", _SUSPECT | {"zorder": 0})
    return figure, axes


def _shade(axes: Axes, edges: Real, bins: Mask, label: str, style: dict[str, Any]) -> None:
    steps = np.flatnonzero(np.diff(bins, prepend=False, append=False))
    for place, (low, high) in enumerate(edges[steps].reshape(-1, 2)):
        axes.axvspan(low, high, label=None if place else label, **style)


def _merge(groups: list[SpectrumGroup]) -> tuple[Real, Real, Real]:
    """Return the mean edges of some groups' bins, and their weighted estimate and its error."""
    weights = np.nan_to_num([group.error**-2 for group in groups])
    total = np.where(weights.any(axis=0), weights.sum(axis=0), np.nan)
    mean = np.nansum(weights * [group.estimate for group in groups], axis=0) / total
    return np.mean([group.delay_edges_ns for group in groups], axis=0), mean, total**-0.5
