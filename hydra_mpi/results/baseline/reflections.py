"""Draws of the mode amplitudes → the delay, amplitude and phase of each reflection."""

from dataclasses import dataclass
from typing import TypedDict

import numpy as np

from hydra_mpi.model.facts import RegionFacts
from hydra_mpi.model.model import Record
from hydra_mpi.model.systematics.record import basis_from_record
from hydra_mpi.numerics import Complex, Real, power

#: Trial delays per delay bin. A parabola through three of them is good to 1e-5 of a bin.
TRIALS_PER_BIN = 64
#: An even subset of this many draws fixes each uncertainty to about 2%.
MOST_DRAWS = 2000
MOST_SWEEPS = 50
#: An amplitude of fewer standard deviations than this may be chance.
DETECTED = 3.0


class FittedReflection(TypedDict):
    """A fitted reflection. Each `_std` is the standard deviation over the draws."""

    label: str
    antenna: int | None
    delay_ns: float
    delay_std_ns: float
    amplitude: float
    amplitude_std: float
    #: At `reference_MHz`.
    phase_rad: float
    phase_std_rad: float
    #: The complex amplitude over its scatter.
    significance: float
    #: Whether most draws lie at an end of the range of delays.
    at_edge: bool
    reference_MHz: float
    #: As the config gives it, from the autocorrelation. It is then the rms of the prior.
    measured_amplitude: float | None


@dataclass(frozen=True)
class _Template:
    """What a reflection of unit amplitude adds to the modes, at each trial delay."""

    delay_ns: Real
    #: (trial, mode)
    response: Complex

    def fit(self, target: Complex) -> tuple[Real, Complex, Complex]:
        """Return the best delay, amplitude and model of each row of (draw, mode)."""
        delay_ns = np.full(len(target), self.delay_ns[0])
        response = np.broadcast_to(self.response[0], target.shape)
        if len(self.delay_ns) > 1:
            score = power(target @ self.response.conj().T) / self._norm(self.response)
            best = score.argmax(axis=1).clip(1, len(self.delay_ns) - 2)
            near = best + np.array([[-1], [0], [1]])
            left, middle, right = score[np.arange(len(target)), near]
            bend = np.maximum(2 * middle - left - right, 1e-12 * middle + 1e-300)
            x = ((right - left) / (2 * bend)).clip(-1, 1)
            lagrange = np.array([x * (x - 1) / 2, 1 - x**2, x * (x + 1) / 2])
            delay_ns = (lagrange * self.delay_ns[near]).sum(axis=0)
            response = (lagrange[..., None] * self.response[near]).sum(axis=0)
        amplitude = (response.conj() * target).sum(axis=1) / self._norm(response)
        return delay_ns, amplitude, amplitude[:, None] * response

    @staticmethod
    def _norm(response: Complex) -> Real:
        return np.maximum(power(response).sum(axis=1), 1e-300)


def fit_reflections(record: Record, systematics: Complex) -> list[FittedReflection]:
    """Fit `A exp(i [2π (ν − ν_ref) τ + φ])` to every draw, once for each reflection's range.

    `systematics` is (..., mode). Delays are signed as on this baseline, and `ν_ref` is the band's
    centre, where the phase does not trade with the delay. One draw gives no uncertainties: NaN.
    """
    regions = record.facts["systematics"]["regions"]
    places = [place for place, region in enumerate(regions) if region["kind"] == "reflection"]
    basis = basis_from_record(record)
    own = np.isin(basis.region, places)
    if not own.any() or not systematics.size:
        return []
    # A mode's norm is 1 unless it holds the prior of a measured amplitude.
    in_time, in_channel = (
        each @ each.conj().T for each in (basis.time_factors, basis.channel_factors)
    )
    mixing = basis.mixing[own]
    norms = np.sqrt((mixing @ (in_time * in_channel) * mixing.conj()).sum(axis=1).real)
    draws = systematics.reshape(-1, len(own))[:, own] * norms
    draws = draws[:: -(-len(draws) // MOST_DRAWS)]
    whiten = _whitening(draws)

    freq_Hz = record.arrays["freq_Hz"]
    reference_Hz = float(freq_Hz[0] + freq_Hz[-1]) / 2
    # These modes are orthogonal, so a static ripple's amplitudes are its products with them.
    spectra = (mixing / norms[:, None] * basis.time_factors.sum(axis=1)) @ basis.channel_factors
    templates = []
    for place in places:
        low, high = regions[place]["delay_ns"]
        bins = (high - low) * 1e-9 * (freq_Hz[-1] - freq_Hz[0])
        trials = np.linspace(low, high, 1 if bins == 0 else 5 + int(TRIALS_PER_BIN * bins))
        ripples = np.exp(2e-9j * np.pi * np.outer(trials, freq_Hz - reference_Hz))
        templates.append(_Template(trials, ripples @ spectra.conj().T @ whiten))
    fits = _fit_together(templates, draws @ whiten)
    search = record.facts["systematics"].get("found")
    found = search["detections"] if search else []
    return [
        _summary(regions[place], *fit, found, reference_Hz)
        for place, fit in zip(places, fits, strict=True)
    ]


def describe_reflection(fit: FittedReflection) -> str:
    """Put one of the results of `fit_reflections` in a sentence."""

    def measured(value: float, std: float, style: str) -> str:
        return f"{value:{style}}" + (f" ± {std:.2g}" if std > 0 else "")

    text = (
        f"Antenna {fit['antenna']}: "
        f"delay {measured(fit['delay_ns'], fit['delay_std_ns'], '+.2f')} ns, "
        f"amplitude {measured(fit['amplitude'], fit['amplitude_std'], '.3g')}, "
        f"phase {measured(fit['phase_rad'], fit['phase_std_rad'], '.3f')} rad at "
        f"{fit['reference_MHz']:.3f} MHz."
    )
    return f"{text} {remark_on(fit)}".rstrip()


def remark_on(fit: FittedReflection) -> str:
    """Return what else the user should know of a fit, which may be nothing."""
    detected = not fit["significance"] < DETECTED
    edge = "The delay is at the edge of its range: widen it." if detected and fit["at_edge"] else ""
    if not (amplitude := fit.get("measured_amplitude")):  # Format version 1 has none.
        return edge if detected else "It is not detected."
    alone = edge if detected else "This baseline alone is too faint to measure it."
    given = f"Its autocorrelation gives an amplitude of {amplitude:.3g}, which sets the prior."
    return f"{given} {alone}".rstrip()


def _whitening(draws: Complex) -> Complex:
    """Return the matrix that weights the modes by how well the data measure them."""
    count, modes = draws.shape
    scatter = draws - draws.mean(axis=0)
    variance, axes = np.linalg.eigh(scatter.conj().T @ scatter / count)
    if count < 10 * modes or variance[0] <= 1e-20 * power(draws).mean():
        return np.eye(modes, dtype=complex)
    return axes / np.sqrt(variance)


def _fit_together(templates: list[_Template], target: Complex) -> list[tuple[Real, Complex]]:
    """Fit each in turn to what the others leave, since their sidelobes overlap."""
    models = np.zeros((len(templates), *target.shape), complex)
    residual = target
    for _ in range(MOST_SWEEPS):
        fits, before = [], residual
        for template, model in zip(templates, models, strict=True):
            residual = residual + model
            delay_ns, amplitude, model[:] = template.fit(residual)
            residual = residual - model
            fits.append((delay_ns, amplitude))
        if power(residual - before).sum() <= 1e-5 * power(residual).sum():
            break
    return fits


def _summary(
    region: RegionFacts,
    delay_ns: Real,
    amplitude: Complex,
    found: list[dict[str, float]],
    reference_Hz: float,
) -> FittedReflection:
    def spread(values: Real | Complex) -> float:
        return float(np.std(values, ddof=1)) if len(values) > 1 else float("nan")

    mean = amplitude.mean()
    scatter = spread(amplitude)
    low, high = region["delay_ns"]
    at_edge = np.abs(delay_ns - (low + high) / 2) > 0.499 * (high - low)
    delay_std_ns = spread(delay_ns)
    if low == high:  # The chains held this delay. If a search chose it, the error is the search's.
        errors = (d["delay_std_ns"] for d in found if abs(d["delay_ns"] - low) < 0.01)
        delay_std_ns = next(errors, 0.0)
    return {
        "label": region["label"],
        "antenna": region["antenna"],
        "delay_ns": float(delay_ns.mean()),
        "delay_std_ns": delay_std_ns,
        "amplitude": float(np.abs(amplitude).mean()),
        "amplitude_std": spread(np.abs(amplitude)),
        "phase_rad": float(np.angle(mean)),
        "phase_std_rad": spread(np.angle(amplitude * mean.conj())),
        "significance": float(abs(mean) / scatter) if scatter > 1e-12 * abs(mean) else float("nan"),
        "at_edge": bool(high > low and at_edge.mean() > 0.5),
        "reference_MHz": reference_Hz / 1e6,
        "measured_amplitude": region.get("amplitude"),
    }
