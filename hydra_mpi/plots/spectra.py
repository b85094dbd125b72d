"""Power against delay."""

from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.path import Path

from hydra_mpi.errors import InputError
from hydra_mpi.numerics import Mask, Real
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
from hydra_mpi.results import Posterior
from hydra_mpi.results.baseline.limits import Bands, bands, delta2_factors
from hydra_mpi.results.baseline.reflections import DETECTED

HATCHES = ("///", "|||", "\\\\\\", "---", "...", "xx")
NOISE = "#666666"
#: A bar at the limit, and an arrow that hangs from it.
ARROW = Path(
    [(-0.22, 0), (0.22, 0), (0, 0), (0, -1), (-0.2, -0.65), (0, -1), (0.2, -0.65)],
    [Path.MOVETO, Path.LINETO] * 2 + [Path.MOVETO, Path.LINETO, Path.LINETO],
)


def delay_spectrum(
    posteriors: Posteriors,
    truth: Truths = None,
    *,
    units: Literal["data", "mK2"] = "data",
    zoom_ns: tuple[float, float] | None = None,
) -> Figure:
    """Draw the EoR's band powers and their thermal error, over a closer view.

    A detection has its median and central 95% interval. Any other has an arrow at its 95% limit.

    Args:
        posteriors: One baseline's posterior, or a mapping from labels to at most six that are to be
            compared.
        truth: The path of a simulation's truth, or a mapping from the same labels to such paths.
        units: "mK2" draws `P(k)` and adds an axis of `k_parallel`. Data that have no such units
            keep their own, and the title says so.
        zoom_ns: The range of the closer view. By default it holds the delays around what is
            detected.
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


def delta2_spectrum(posteriors: Posteriors, truth: Truths = None) -> Figure:
    """Draw `Δ²(k)` outside the foregrounds, with arrows for limits and the thermal error.

    Data that have no cosmological units get their band powers against `|τ|`.

    Args:
        posteriors: One baseline's posterior, or a mapping from labels to at most six that are to be
            compared.
        truth: The path of a simulation's truth, or a mapping from the same labels to such paths.
    """
    cases = as_cases(posteriors, truth)
    factors = [delta2_factors(case.posterior) for case in cases]
    converted = all(factors)
    title = titled("EoR power spectrum", cases)
    figure, axes = grid(
        1, 1, title, panel=(5.6, 3.4), top=0.5, bottom=1.25 + 0.2 * (len(cases) > 1)
    )
    place, shown = axes[0, 0], []
    for index, (case, factor) in enumerate(zip(cases, factors, strict=True)):
        posterior = case.posterior
        across, scale = (
            factor
            if converted and factor
            else (bands(posterior, abs(posterior.delay_ns)), np.ones(1))
        )
        shown.append(_draw_bands(place, cases, index, across, scale))
        if case.truth is not None:
            true = scale * bands(posterior, case.truth.bandpower).mean
            label = None if any(other.truth for other in cases[:index]) else "True spectrum"
            order = np.argsort(across.mean)
            place.plot(across.mean[order], true[order], color=TRUTH, lw=1.3, label=label)
            shown.append(true)
    log_y(place, *shown, decades=12)
    place.set_xlim(left=0)
    if converted:
        place.set(xlabel="k [h / Mpc]", ylabel="Δ²(k) [mK²]")
    else:
        place.set(xlabel="|Delay| [ns]", ylabel=f"Band power [{squared(cases[0].unit)}]")
    legend_below(figure, place, columns=2)
    return figure


def _draw_bands(
    axes: Axes, cases: list[Case], index: int, across: Bands, scale: Real | float
) -> Real:
    """Draw one case's detections, limits and noise. Return the (4, band) heights to be seen."""
    case, at = cases[index], across.at
    p, alone = case.posterior, len(cases) == 1
    low, median, high, limit = (scale * p.quantile(q)[at] for q in (0.025, 0.5, 0.975, 0.95))
    noise = scale * p.noise_bandpower[at]
    is_point = p.detected[at] | case.is_point | ("bandpower" in p.facts["held"])
    height = np.where(is_point, median, limit)
    style: dict[str, Any] = {"color": colour(index), "ls": "none"}

    name = "Best fit" if case.is_point else "Detected: median and 95% interval"
    if is_point.any() or not alone:
        axes.errorbar(
            across.mean[is_point],
            median[is_point],
            None if case.is_point else np.array([median - low, high - median])[:, is_point],
            elinewidth=1.1,
            marker=MARKERS[index],
            ms=4,
            label=name if alone else case.label,
            **style,
        )
    if not is_point.all():
        label = None if index else "95% upper limit"
        axes.plot(
            across.mean[~is_point],
            limit[~is_point],
            marker=ARROW,
            ms=18,
            mfc="none",
            label=label,
            **style,
        )
    axes.hlines(height, across.low, across.high, colour(index), lw=1)
    if (marked := p.prior_limited[at]).any():
        label = None if index else "Prior-limited"
        axes.plot(
            across.mean[marked],
            height[marked],
            marker="o",
            ms=4,
            mfc="white",
            zorder=3,
            label=label,
            **style,
        )

    # The line is broken over the foregrounds, which lie between the two signs of delay.
    for side in (across.mean < 0, across.mean >= 0):
        order = np.flatnonzero(side)[np.argsort(across.mean[side])]
        label = "Thermal error, 1 σ" if index == 0 and side[-1:].any() else None
        shade = NOISE if alone else colour(index)
        axes.plot(across.mean[order], noise[order], "--", color=shade, lw=1.2, label=label)
    # Cross-talk can leave a delay with no sensitivity, and that must not set the scale.
    noise = np.minimum(noise, height)
    return np.array(
        [np.where(is_point, low, limit / 2), height, np.where(is_point, high, limit), noise]
    )


def draw_spectrum(
    axes: Axes, cases: list[Case], limits: tuple[float, float], converted: bool = False
) -> None:
    """Draw the band powers between two delays. The foreground delays are only shaded."""
    shade_delays(axes, cases)
    shown = []
    for index, case in enumerate(cases):
        posterior = case.posterior
        scale = (posterior.mK2_factor or 1.0) if converted else 1.0
        offset = (index - (len(cases) - 1) / 2) * 0.7 / len(cases)
        across = bands(posterior, posterior.delay_ns + offset * _bin_ns(case), signed=True)
        heights = _draw_bands(axes, cases, index, across, scale)
        shown.append(heights[:, (across.high >= min(limits)) & (across.low <= max(limits))])
        inside = _setting_scale(posterior, limits)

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

    Args:
        posterior: One baseline's, from `open_run` or `sample`.
        truth: The path of a simulation's truth, to draw beside the result.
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
        "Systematics × sky": ((posterior.gain_mean - 1) * posterior.sky_mean, COLOURS[3], "--"),
        "Cross-talk": (posterior.crosstalk_mean, COLOURS[4], ":"),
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
    ends = [
        float(delay)
        for case in cases
        for delay in case.posterior.record.arrays["mode_delay_ns"][
            case.mode_significance > DETECTED
        ]
    ]
    found = posterior.detected & ~posterior.foreground_dominated
    if found.any():
        over_noise = np.where(found, posterior.median / posterior.noise_bandpower, 0)
        # A signal at every delay has no place to zoom to, unless one stands out of it.
        if found.mean() < 0.5 or over_noise.max() > 10 * np.median(over_noise):
            centre = posterior.delay_ns[over_noise.argmax()]
            return max(first, centre - 12.5 * bin_ns), min(last, centre + 12.5 * bin_ns)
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
