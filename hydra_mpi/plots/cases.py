"""What a plot is given, in one form: labelled posteriors, each with its truth if there is one."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hydra_mpi.errors import InputError
from hydra_mpi.model.facts import RegionFacts
from hydra_mpi.model.systematics import modes_from_record
from hydra_mpi.numerics import Complex, Real, power, to_delay
from hydra_mpi.plots.canvas import literal
from hydra_mpi.plots.transforms import cadence_s, fringe_rates_mHz, to_delay_fringe
from hydra_mpi.results import Posterior
from hydra_mpi.simulate.truth import Truth, load_truth

TruthSource = str | os.PathLike[str] | Truth | None
Posteriors = Posterior | Mapping[str, Posterior]
Truths = TruthSource | Mapping[str, TruthSource]

#: Cases that one figure can tell apart.
MOST_CASES = 6
#: A truth that leaves more than this many times its own noise belongs to other data.
MISFIT = 10.0


@dataclass(frozen=True)
class Case:
    #: Safe to draw.
    label: str
    posterior: Posterior
    #: On the posterior's grid. Its `systematics` are for the posterior's modes, or None.
    truth: Truth | None

    @property
    def unit(self) -> str:
        return unit_name(self.posterior.facts.get("vis_units"))

    @property
    def is_point(self) -> bool:
        """Whether there is one draw, as in a MAP run, and so no uncertainty."""
        return self.posterior.chisq.size == 1

    @property
    def mode_labels(self) -> list[str]:
        return [literal(text) for text in self.posterior.facts["systematics"]["labels"]]

    @property
    def regions(self) -> list[RegionFacts]:
        """Where the systematics are modelled: `delay_ns` and `fringe_rate_mHz` as [low, high]."""
        return self.posterior.facts["systematics"]["regions"]

    @cached_property
    def model(self) -> Complex:
        """(time, channel) the mean gain times the mean sky."""
        return self.posterior.model_mean

    @property
    def in_painted(self) -> Complex:
        """(time, channel) the data, with the model under the flags."""
        return np.where(self.posterior.weights > 0, self.posterior.vis, self.model)

    def less_data(self, model: Complex) -> Complex:
        """Return (time, channel) the data minus `model`, NaN where flagged."""
        return np.where(self.posterior.weights > 0, self.posterior.vis - model, np.nan)

    @cached_property
    def mode_significance(self) -> Real:
        """(mode,) each amplitude over its scatter. One that has none is ranked by its size."""
        draws = self.posterior.systematics
        size, scatter = abs(draws.mean(axis=(0, 1))), draws.std(axis=(0, 1))
        return size / np.maximum(scatter, 1e-12)

    @cached_property
    def fringe_reach_mHz(self) -> float:
        """The largest |fringe rate| at which the data stand out, or a systematic is modelled."""
        time_s = self.posterior.time_s
        rates = abs(fringe_rates_mHz(time_s))
        profile = power(to_delay_fringe(self.in_painted, time_s)).sum(axis=1)
        bright = profile > max(10 * np.median(profile), 1e-6 * profile.max())
        listed = [abs(rate) for region in self.regions for rate in region["fringe_rate_mHz"]]
        if not bright.any():
            return np.inf
        # The taper spreads a tone over four bins on either side.
        margin = 1e3 / (len(time_s) * cadence_s(time_s))
        return max(rates[bright].max() + 2 * margin, max(listed, default=0) + 5 * margin)

    @property
    def true_sky(self) -> Complex | None:
        return None if self.truth is None else self.truth.eor + self.truth.foreground

    @property
    def realised_power(self) -> Real | None:
        """(delay,) the power of the one true EoR field, averaged over time."""
        return None if self.truth is None else power(to_delay(self.truth.eor)).mean(axis=0)


def unit_name(vis_units: str | None) -> str:
    """Return the unit of the visibilities, in a form that can take a power."""
    if not vis_units or vis_units.lower() == "uncalib":
        return "data units"
    return literal(vis_units, 16)


def squared(unit: str) -> str:
    return f"({unit})²" if " " in unit else f"{unit}²"


def one_case(posterior: Posterior, truth: TruthSource, label: str | None = None) -> Case:
    if not isinstance(posterior, Posterior):
        raise InputError(
            f"Expected one baseline's posterior, such as open_run(dir)[0, 1, 'pI'], "
            f"not a {type(posterior).__name__}."
        )
    name = literal(posterior.key if label is None else label, 28)
    return Case(name, posterior, match_truth(posterior, truth))


def as_cases(posteriors: Posteriors, truth: Truths) -> list[Case]:
    if not isinstance(posteriors, Mapping):
        posteriors = {str(getattr(posteriors, "key", "")): posteriors}
    if not 1 <= len(posteriors) <= MOST_CASES:
        raise InputError(
            f"A figure holds 1 to {MOST_CASES} posteriors, not {len(posteriors)}. "
            "Give one, or a mapping of a few from their labels."
        )
    cases = [
        one_case(posterior, truth.get(label) if isinstance(truth, Mapping) else truth, label)
        for label, posterior in posteriors.items()
    ]
    if len(units := {case.unit for case in cases}) > 1:
        raise InputError(f"These posteriors differ in units ({', '.join(sorted(units))}).")
    return cases


def titled(title: str, cases: list[Case]) -> str:
    return f"{title}: {cases[0].label}" if len(cases) == 1 else title


def match_truth(posterior: Posterior, source: TruthSource) -> Truth | None:
    """Return the truth of this baseline, on its grid and for its modes. Refuse another's."""
    if source is None:
        return None
    truth = source if isinstance(source, Truth) else load_truth(os.fspath(source), posterior.key)
    if truth is None:
        raise InputError(f"{source} holds no truth for the baseline {posterior.key}.")
    truth = _cropped(truth, posterior)
    if truth.eor.shape != posterior.vis.shape:
        raise InputError(
            "The truth has {} times and {} channels, but the posterior of {} has {} and {}.".format(
                *truth.eor.shape, posterior.key, *posterior.vis.shape
            )
        )

    modes = modes_from_record(posterior.record)
    if truth.gain is not None:
        if not _explains(truth, truth.gain, posterior):
            raise InputError(
                f"The truth does not match the data of {posterior.key}: "
                "it is from another simulation."
            )
        return replace(truth, systematics=_amplitudes(truth.gain, modes))
    # Bare amplitudes do not say which modes they belong to, but the data do.
    amplitudes = np.zeros(len(modes), complex) if truth.systematics is None else truth.systematics
    if len(amplitudes) == len(modes):
        gain = 1 + np.tensordot(amplitudes, modes, 1)
        if _explains(truth, gain, posterior):
            return replace(truth, gain=gain, systematics=amplitudes)
    return replace(truth, systematics=None)


def _cropped(truth: Truth, posterior: Posterior) -> Truth:
    """Keep the times and channels that the run selected, where the truth knows its own."""
    time_jd = posterior.record.arrays.get("time_jd")
    if truth.freq_Hz is None or truth.time_jd is None or time_jd is None:
        return truth
    if truth.eor.shape == posterior.vis.shape:
        return truth
    times = abs(time_jd[:, None] - truth.time_jd).argmin(axis=1)
    channels = abs(posterior.freq_Hz[:, None] - truth.freq_Hz).argmin(axis=1)
    kept = np.ix_(times, channels)
    # In cycles per channel, which the narrower band samples more coarsely.
    wide, narrow = (np.fft.fftshift(np.fft.fftfreq(len(x))) for x in (truth.freq_Hz, channels))
    return replace(
        truth,
        eor=truth.eor[kept],
        foreground=truth.foreground[kept],
        gain=None if truth.gain is None else truth.gain[kept],
        added=None if truth.added is None else truth.added[kept],
        bandpower=np.interp(narrow, wide, truth.bandpower),
        freq_Hz=posterior.freq_Hz,
        time_jd=time_jd,
    )


def _explains(truth: Truth, gain: Complex, posterior: Posterior) -> bool:
    left = posterior.vis - gain * (truth.eor + truth.foreground)
    if truth.added is not None:
        left -= truth.added
    return bool(power(left[posterior.weights > 0]).mean() < MISFIT * truth.noise_variance)


def _amplitudes(gain: Complex, modes: Complex) -> Complex | None:
    """Return the amplitudes with which the modes come closest to the gain."""
    if not len(modes):
        return None
    return np.linalg.lstsq(modes.reshape(len(modes), -1).T, gain.ravel() - 1)[0].astype(complex)
