"""Power against delay."""

from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hydra_mpi.arrays import Mask, Real
from hydra_mpi.errors import InputError
from hydra_mpi.plots.canvas import (
    COLOURS,
    MARKERS,
    TRUTH,
    colour,
    grid,
    legend_below,
    log_y,
)
from hydra_mpi.plots.cases import (
    Case,
    Posteriors,
    Truths,
    TruthSource,
    as_cases,
    one_case,
    squared,
    titled,
)
from hydra_mpi.plots.transforms import delay_power
from hydra_mpi.posterior import Posterior

HATCHES = ("///", "|||", "\\\\\\", "---", "...", "xx")


def delay_spectrum(
    posteriors: Posteriors,
    truth: Truths = None,
    *,
    units: Literal["data", "mK2"] = "data",
    zoom_ns: tuple[float, float] | None = None,
) -> Figure:
    """Draw the EoR's band powers with their central 95% intervals, over a closer view.

    `units="mK2"` draws `P(k)` and adds an axis of `k_parallel`. Data that have no such units keep
    their own, and the title says so. `zoom_ns` is the range of the closer view: by default, the
    delays from the foregrounds to past the systematics.
    """
    if units not in ("data", "mK2"):
        raise InputError(f"units is {units!r}: give 'data' or 'mK2'.")
    cases = as_cases(posteriors, truth)
    converted = units == "mK2" and all(case.posterior.mK2_factor for case in cases)
    title = titled("EoR delay spectrum", cases)
    if units == "mK2" and not converted:
        title += " (no cosmological units: see units_note)"
    top = 1.05 if converted else 0.55
    figure, axes = grid(2, 1, title, panel=(9, 2.7), gap=(0, 0.7), top=top, bottom=1.45)
    whole, close = axes[:, 0]
    for place, limits in ((whole, _span(cases)), (close, zoom_ns or _zoom(cases))):
        draw_spectrum(place, cases, limits, converted)
    if converted:
        posterior = cases[0].posterior
        rate = float(np.ptp(posterior.k_parallel) / np.ptp(posterior.delay_ns))  # type: ignore[arg-type]
        k_axis = whole.secondary_xaxis("top", functions=(lambda x: x * rate, lambda k: k / rate))
        k_axis.set_xlabel("k∥ [h / Mpc]")
    legend_below(figure, whole)
    return figure


def draw_spectrum(
    axes: Axes, cases: list[Case], limits: tuple[float, float], converted: bool = False
) -> None:
    """Draw the band powers between two delays. The foreground delays do not set the scale."""
    shade_delays(axes, cases)
    shown = []
    for index, case in enumerate(cases):
        posterior = case.posterior
        scale = (posterior.mK2_factor or 1.0) if converted else 1.0
        low, median, high = (scale * posterior.quantile(level) for level in (0.025, 0.5, 0.975))
        offset = (index - (len(cases) - 1) / 2) * 0.7 / len(cases)
        delay_ns = posterior.delay_ns + offset * _bin_ns(case)
        clear = ~posterior.foreground_dominated
        prior_dominated = posterior.foreground_dominated | posterior.prior_limited
        name = "Best fit" if case.is_point else "Median and 95% interval"
        style: dict[str, Any] = {"color": colour(index), "marker": MARKERS[index], "ms": 4}
        axes.errorbar(
            delay_ns[clear],
            median[clear],
            None if case.is_point else np.array([median - low, high - median])[:, clear],
            ls="none",
            elinewidth=1.1,
            label=name if len(cases) == 1 else case.label,
            **style,
        )
        axes.vlines(delay_ns[~clear], low[~clear], high[~clear], colour(index), lw=0.7, alpha=0.6)
        label = "Prior-dominated" if index == 0 and prior_dominated.any() else None
        style |= {"ls": "none", "markerfacecolor": "white", "zorder": 3}
        axes.plot(delay_ns[prior_dominated], median[prior_dominated], label=label, **style)
        inside = _setting_scale(posterior, limits)
        shown += [low[inside], median[inside], high[inside]]

        if case.truth is not None and case.realised_power is not None:
            first = not any(other.truth for other in cases[:index])
            labels = ("True spectrum", "Power realised in this sky") if first else (None, None)
            ensemble, realised = scale * case.truth.bandpower, scale * case.realised_power
            axes.plot(posterior.delay_ns, ensemble, color=TRUTH, lw=1.3, label=labels[0])
            axes.plot(posterior.delay_ns, realised, ":", color=TRUTH, lw=1.1, label=labels[1])
            shown += [ensemble[inside], realised[inside]]
    log_y(axes, *shown, decades=10)
    quantity = "P(k) [mK² h⁻³ Mpc³]" if converted else f"Band power [{squared(cases[0].unit)}]"
    axes.set(xlim=limits, xlabel="Delay [ns]", ylabel=quantity)


def component_spectra(posterior: Posterior, truth: TruthSource = None) -> Figure:
    """Draw each component's tapered power, averaged over time, beside the data and the noise.

    With a truth, a second panel has the error of each band power in standard deviations.
    """
    case = one_case(posterior, truth)
    with_errors = case.truth is not None and not case.is_point
    with_errors &= "bandpower" not in posterior.facts["held"]
    title = titled("Delay spectra of the components", [case])
    figure, axes = grid(
        1 + with_errors, 1, title, panel=(9, 3), gap=(0, 0.7), top=0.55, bottom=1.45
    )
    upper, delay_ns = axes[0, 0], posterior.delay_ns
    shade_delays(upper, [case])

    curves = {
        "Data": (case.in_painted, "#777777", "-"),
        "Foregrounds": (posterior.foreground_mean, COLOURS[1], "-."),
        "Systematics × sky": (case.model - posterior.sky_mean, COLOURS[3], "--"),
        "EoR": (posterior.eor_mean, COLOURS[0], "-"),
        "Data − model": (case.in_painted - case.model, COLOURS[2], (0, (3, 1, 1, 1, 1, 1))),
    }
    spectra = {name: delay_power(field) for name, (field, _, _) in curves.items()}
    for name, (_, shade, dashes) in curves.items():
        if spectra[name].any():
            width = 3 if name == "Data" else 1.5
            upper.plot(delay_ns, spectra[name], color=shade, ls=dashes, lw=width, label=name)
    noise = posterior.facts["noise_variance"]
    upper.axhline(noise, color=TRUTH, lw=0.8, label="Noise")
    if case.truth is not None:
        true_power = delay_power(case.truth.eor)
        upper.plot(delay_ns, true_power, ":", color=TRUTH, label="True EoR and foregrounds")
        upper.plot(delay_ns, delay_power(case.truth.foreground), ":", color=TRUTH)
    log_y(upper, spectra["Data"], max(np.nanmin(spectra["EoR"]), noise / 1e3), noise / 10)
    upper.set(xlim=_span([case]), xlabel="Delay [ns]", ylabel=f"Power [{squared(case.unit)}]")
    legend_below(figure, upper)
    if with_errors:
        _draw_errors(axes[1, 0], case)
    return figure


def shade_delays(axes: Axes, cases: list[Case]) -> None:
    """Shade the foreground-dominated delays grey, and hatch each case's systematics."""
    spans = [
        (delay, delay)
        for case in cases
        for delay in case.posterior.delay_ns[case.posterior.foreground_dominated]
    ]
    for place, (low, high) in enumerate(_merged(spans, _bin_ns(cases[0]))):
        label = None if place else "Foreground-dominated"
        axes.axvspan(low, high, color="#E4E4E4", lw=0, zorder=0, label=label)
    for index, case in enumerate(cases):
        spans = [tuple(region["delay_ns"]) for region in case.regions]
        alone = len(cases) == 1
        style: dict[str, Any] = {
            "facecolor": "none",
            "edgecolor": COLOURS[4] if alone else colour(index),
        }
        for place, (low, high) in enumerate(_merged(spans, _bin_ns(case))):
            name = "Systematics" if alone else f"Systematics of {case.label}"
            axes.axvspan(
                low,
                high,
                hatch=HATCHES[index],
                alpha=0.45 if alone else 0.25,
                lw=0,
                zorder=0.5,
                label=None if place else name,
                **style,
            )


def _draw_errors(axes: Axes, case: Case) -> None:
    posterior = case.posterior
    assert case.truth is not None
    shade_delays(axes, [case])
    kept = ~posterior.foreground_dominated
    tiny = np.finfo(float).tiny
    draws = np.log(np.maximum(posterior.bandpower, tiny))
    mean, spread = draws.mean(axis=(0, 1)), draws.std(axis=(0, 1))
    truths: list[tuple[str, Real | None, str, str]] = [
        ("True spectrum", case.truth.bandpower, "o", COLOURS[0]),
        ("Power realised in this sky", case.realised_power, "x", COLOURS[1]),
    ]
    points = []
    for name, values, marker, shade in truths:
        if values is not None:
            with np.errstate(divide="ignore", invalid="ignore"):
                error = ((np.log(values) - mean) / spread)[kept]
            points += axes.plot(posterior.delay_ns[kept], error, marker, ms=4, c=shade, label=name)
    for level in (-2, 0, 2):
        axes.axhline(level, color=TRUTH, lw=0.8, ls="--" if level else "-")
    reach = 1.25 * max(3, *np.abs(axes.get_ylim()))
    axes.set(xlim=_span([case]), ylim=(-reach, reach), xlabel="Delay [ns]")
    axes.set_ylabel("(truth − mean) / σ, in ln P")
    axes.legend(handles=points, ncols=2, loc="upper left")


def _bin_ns(case: Case) -> float:
    return float(case.posterior.delay_ns[1] - case.posterior.delay_ns[0])


def _span(cases: list[Case]) -> tuple[float, float]:
    return (
        min(case.posterior.delay_ns[0] - _bin_ns(case) for case in cases),
        max(case.posterior.delay_ns[-1] + _bin_ns(case) for case in cases),
    )


def _zoom(cases: list[Case]) -> tuple[float, float]:
    posterior, bin_ns, (first, last) = cases[0].posterior, _bin_ns(cases[0]), _span(cases)
    edge = posterior.delay_ns[posterior.foreground_dominated].max(initial=0)
    ends = [end for case in cases for region in case.regions for end in region["delay_ns"]]
    near, far = edge - 0.5 * bin_ns, max([edge + 12 * bin_ns, *map(abs, ends)]) + 3.5 * bin_ns
    if ends and max(ends) < 0:
        return max(first, -far), -near
    return near, min(last, far)


def _setting_scale(posterior: Posterior, limits: tuple[float, float]) -> Mask:
    inside = (posterior.delay_ns >= min(limits)) & (posterior.delay_ns <= max(limits))
    clear = inside & ~posterior.foreground_dominated
    return clear if clear.any() else inside


def _merged(spans: list[tuple[float, float]], bin_ns: float) -> list[list[float]]:
    """Widen each span to at least one bin, and join those that touch."""
    merged: list[list[float]] = []
    for low, high in sorted(spans):
        margin = max(0, bin_ns - (high - low)) / 2
        if merged and low - margin <= merged[-1][1] + 1e-3 * bin_ns:
            merged[-1][1] = max(merged[-1][1], high + margin)
        else:
            merged.append([low - margin, high + margin])
    return merged
