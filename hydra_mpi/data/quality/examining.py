"""Look at a baseline as it is loaded, and add what is found to its notices."""

from dataclasses import replace

import numpy as np
from scipy.constants import speed_of_light
from scipy.ndimage import maximum_filter1d

from hydra_mpi.data.baseline import Baseline, Layout
from hydra_mpi.data.index.band import pasteable_MHz, runs_of
from hydra_mpi.data.index.times import SIDEREAL_RATE_RAD_S
from hydra_mpi.data.noise.weights import NO_WHITE_NOISE, UNLIKE_AUTOS
from hydra_mpi.data.quality import findings
from hydra_mpi.data.quality.filtering import (
    AxisPowers,
    FilterAxis,
    noise_spectrum,
    notch_edge,
    pass_edge,
)
from hydra_mpi.data.quality.inpainting import find_inpainted
from hydra_mpi.data.quality.interference import FEWEST_CHANNELS, SAMPLE, find_interference
from hydra_mpi.data.quality.metadata import band_notices
from hydra_mpi.data.quality.smooth import (
    FOREGROUND_CYCLES,
    Field,
    differences,
    has_white_noise,
    high_pass,
)
from hydra_mpi.notices import Notice
from hydra_mpi.numerics import Index, Mask, Real

#: The noise in use is that of a filter's pass band, if it is within this factor of it.
SAME_LEVEL = 1.6
#: A given variance under this share of the pass band's says that the data are noiseless.
NOISELESS = 0.03
#: Fast modes with under this share of the pass band's power hold no noise.
EMPTY = 1e-4
#: Stands in for a dish that is not stated, in the sky's fringe rates.
USUAL_DISH_M = 14.0
#: A message lists this many ranges of channels.
MOST_RANGES = 8


def examine(baseline: Baseline, filtered: bool = False) -> Baseline:
    """Add notices. Only `filtered` changes the weights: to the noise in a filter's pass band."""
    found = band_notices(baseline)
    if baseline.key.ant1 == baseline.key.ant2:
        found.append(findings.AUTOCORRELATION)
    elif len(baseline.freq_Hz) >= FEWEST_CHANNELS:
        with np.errstate(all="ignore"):
            baseline = _examine_samples(baseline, filtered)
    return replace(baseline, notices=(*baseline.notices, *found))


def _examine_samples(baseline: Baseline, filtered: bool) -> Baseline:
    whole = Field(baseline.vis, baseline.weights)
    interference, peak, residual = find_interference(whole)
    inpainted = find_inpainted(whole.without(_widened(interference)))
    if inpainted.any() and interference.any():  # Beside in-painted samples, good ones stand out.
        interference, peak, residual = find_interference(whole.without(inpainted))
    spoilt = _widened(interference) | inpainted
    data = whole.without(spoilt)
    passed, of_filter = _filter_notices(baseline, data, filtered)
    if passed and differences(whole, 4).chisq[interference].max(initial=0) < SAMPLE * passed:
        interference[:] = False  # It stood out only because a filter had lowered the noise.

    found = []
    if interference.any():
        where, how = _places(baseline, interference, ": ", ", and give data.flags the UVFlag file")
        count = int(interference.sum())
        found.append(findings.INTERFERENCE(peak=peak, count=count, where=where, how=how))
    processed = of_filter or _notch_notices(baseline, data, residual.without(spoilt))
    if inpainted.any() and not processed:
        where, how = _places(baseline, inpainted, ", or ", "")
        share = float(inpainted.sum() / np.count_nonzero(baseline.weights))
        processed = [findings.INPAINTED(share=share, where=where, how=how)]
    found += processed + [findings.NOT_FILTERED] * (filtered and not of_filter)

    # One cause gives one warning.
    explained = {UNLIKE_AUTOS.kind, NO_WHITE_NOISE.kind} if processed else set()
    others = [notice for notice in baseline.notices if notice.kind not in explained]
    baseline = replace(baseline, notices=(*found, *others))
    return _weighed(baseline, passed) if filtered and passed else baseline


def _widened(interference: Mask) -> Mask:
    """Add the neighbouring channels, where there is often more that is too faint to find."""
    return np.asarray(maximum_filter1d(interference, 5, axis=1))


def _weighed(baseline: Baseline, scale: float) -> Baseline:
    noise = baseline.noise.copy()
    noise["source"] = "pass band"
    noise.pop("relative_error", None)
    if "factor" in noise:
        noise["factor"] *= scale
    return replace(baseline, weights=baseline.weights / scale, noise=noise)


def _axes(layout: Layout) -> tuple[FilterAxis, FilterAxis]:
    """Return time and frequency, with all that the sky can reach, from horizon to horizon."""
    step_s = _step_s(layout)
    in_time, in_frequency = 0.1, FOREGROUND_CYCLES
    if layout.uvw_m is not None:
        reach_s = _horizon_s(layout) + (layout.dish_diameter_m or USUAL_DISH_M) / speed_of_light
        in_time = SIDEREAL_RATE_RAD_S * reach_s * layout.freq_Hz[-1] * step_s
        in_frequency = max(in_frequency, reach_s * layout.channel_spacing_Hz)
    channels = np.arange(len(layout.freq_Hz), dtype=float)
    return FilterAxis(layout.time_s / step_s, min(in_time, 0.5)), FilterAxis(
        channels, min(in_frequency, 0.5)
    )


def _step_s(layout: Layout) -> float:
    return float(np.median(np.diff(layout.time_s))) if len(layout.time_s) > 1 else 1.0


def _horizon_s(layout: Layout) -> float:
    return 0.0 if layout.uvw_m is None else float(np.linalg.norm(layout.uvw_m) / speed_of_light)


def _filter_notices(
    baseline: Baseline, data: Field, filtered: bool
) -> tuple[float | None, list[Notice]]:
    """Return the noise in a filter's pass band over that in use, and what to say."""
    time, frequency = _axes(baseline)
    # Taking out what is slow in time takes out the foregrounds too, so more delays can be judged.
    horizon = min(0.5, (_horizon_s(baseline) + 2e-7) * baseline.channel_spacing_Hz)
    within_horizon = FilterAxis(frequency.positions, horizon)
    if _is_filtered(baseline, spectrum := noise_spectrum(data.T, time, frequency)):
        notices, values = (findings.FILTERED_TIME, findings.FILTERED_TIME_WEIGHED), {}
    elif _is_filtered(baseline, spectrum := noise_spectrum(data, within_horizon, time)):
        notices = findings.FILTERED_FREQUENCY, findings.FILTERED_FREQUENCY_WEIGHED
        assert spectrum is not None
        edge = pass_edge(high_pass(data.T, *time).T, spectrum.passed)
        values = {"delay_ns": 1e9 * edge / baseline.channel_spacing_Hz}
    else:
        return None, []
    assert spectrum is not None
    is_given = _is_given(baseline)
    is_weighed = filtered or (is_given and 1 / SAME_LEVEL < spectrum.passed < SAME_LEVEL)
    ratio = (spectrum.slow if spectrum.is_correlated else spectrum.passed) / max(
        spectrum.fast, 1e-300
    )
    notice = notices[is_weighed](
        ratio=f"{ratio:.3g} times more" if ratio < 1000 else "over 1,000 times more",
        opening="The noise is" if spectrum.is_correlated else "No white noise was found. All is",
        with_signal=" (the filter is as narrow as the sky, so any signal counts as noise)"
        * (filtered and not spectrum.is_wider_than_sky),
        used=baseline.noise_variance,
        passed=baseline.noise_variance * spectrum.passed,
        setting="noise.filtered=true" + " in place of the variance given" * is_given,
        noiseless=". If they are a noiseless simulation, set a negligible noise.variance"
        * (not spectrum.is_correlated),
        **values,
    )
    return spectrum.passed, [notice]


def _is_filtered(baseline: Baseline, spectrum: AxisPowers | None) -> bool:
    if spectrum is None or spectrum.is_correlated:
        return spectrum is not None
    # A filter as narrow as the sky leaves what a noiseless simulation has.
    if _is_given(baseline):
        return spectrum.fast < EMPTY * min(spectrum.passed, 1) and NOISELESS * spectrum.passed < 1
    return spectrum.fast < EMPTY * spectrum.passed and NO_WHITE_NOISE in baseline.notices


def _is_given(baseline: Baseline) -> bool:
    return baseline.noise["source"] in ("given", "weights")


def _notch_notices(baseline: Baseline, data: Field, residual: Field) -> list[Notice]:
    time, _ = _axes(baseline)
    found = []
    if edge := notch_edge(data.T, residual.T):
        found.append(findings.NOTCHED_TIME(rate_mHz=1e3 * edge / _step_s(baseline)))
    if (edge := notch_edge(data, high_pass(data.T, *time).T)) and has_white_noise(data):
        delay_ns = 1e9 * edge / baseline.channel_spacing_Hz
        buffer_ns = max(0, delay_ns - 1e9 * _horizon_s(baseline))
        found.append(findings.NOTCHED_FREQUENCY(delay_ns=delay_ns, buffer_ns=buffer_ns))
    return found


def _places(layout: Layout, samples: Mask, before: str, otherwise: str) -> tuple[str, str]:
    """Say where samples are, and if they keep to some channels, the setting that flags those."""
    channels = np.asarray(samples.any(axis=0))
    runs = runs_of(channels)
    if channels.mean() > 0.7 or len(runs) > 3 * MOST_RANGES:
        times = np.flatnonzero(samples.any(axis=1))
        return f"{channels.sum()} channels of the times {_listed(times[:, None], 'g')}", otherwise
    edges_MHz = np.array([layout.freq_Hz[run][[0, -1]] for run in runs]) / 1e6
    numbers = np.array([[run.start, run.stop - 1] for run in runs])
    where = f"{_listed(edges_MHz, '.2f')} MHz (channels {_listed(numbers, 'g')} of the band)"
    ranges = ", ".join(pasteable_MHz(layout.freq_Hz[run]) for run in runs)
    return where, f'{before}add --set "data.flag_MHz=[{ranges}]"'


def _listed(ranges: Real | Index, style: str) -> str:
    shown = [" to ".join(dict.fromkeys(f"{end:{style}}" for end in each)) for each in ranges]
    more = f" and {len(shown) - MOST_RANGES} more" if len(shown) > MOST_RANGES else ""
    return ", ".join(shown[:MOST_RANGES]) + more
