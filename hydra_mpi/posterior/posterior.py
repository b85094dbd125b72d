"""One baseline's posterior, whether it is in memory or in a file."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any, Self, TypedDict, cast, overload

import numpy as np
from numpy.typing import NDArray

from hydra_mpi.arrays import Arrays, Complex, Index, Mask, Real
from hydra_mpi.data.baseline import Key
from hydra_mpi.model.crosstalk import Crosstalk
from hydra_mpi.model.facts import Facts
from hydra_mpi.model.model import Record
from hydra_mpi.notices import Notice, note_texts, warning_texts
from hydra_mpi.posterior.reflections import Reflection
from hydra_mpi.posterior.units import Units, convert_again

#: Where the arrays of the baseline's record lie among the others.
RECORD = "record/"


class Summary(TypedDict):
    """What a posterior holds besides its arrays and its notices."""

    record: Facts
    seed: int | None
    reflections: list[Reflection]
    acceptance: float | None
    units: Units


class _Array:
    """An attribute that is one of the posterior's arrays."""

    def __init__(self, folder: str = "") -> None:
        self.folder = folder

    def __set_name__(self, owner: type, name: str) -> None:
        self.path = self.folder + name

    @overload
    def __get__(self, posterior: None, owner: type) -> Self: ...
    @overload
    def __get__(self, posterior: "Posterior", owner: type) -> NDArray[Any]: ...
    def __get__(self, posterior: "Posterior | None", owner: type) -> Self | NDArray[Any]:
        if posterior is None:
            return self
        view = posterior._arrays[self.path].view()
        view.flags.writeable = False
        return view


class Posterior:
    """The draws of one baseline, with their summaries, diagnostics and units.

    It comes from `open_run` or `sample`. Arrays are read-only, and delays ascend. Band powers are
    in the data's units squared. What one draw cannot give (an interval, a standard deviation) and
    the diagnostics of what was held fixed are NaN.
    """

    #: (delay,), (channel,) and (time,).
    delay_ns = _Array(RECORD)
    freq_Hz = _Array(RECORD)
    time_s = _Array(RECORD)
    #: (time, channel) the data and their inverse noise variance, both 0 where flagged.
    vis = _Array(RECORD)
    weights = _Array(RECORD)

    #: (chain, draw, delay), without the burn-in.
    bandpower = _Array()
    #: (chain, draw, mode) complex amplitudes.
    systematics = _Array()
    #: (chain, draw). `chisq` is per unflagged sample, so near 1 for a good fit.
    chisq = _Array()
    log_posterior = _Array()

    #: (kept,) the draws whose whole fields were kept: none unless `output.fields_every` is set.
    field_draws = _Array()
    #: (chain, kept, time, channel) and (chain, kept, time, foreground mode).
    eor = _Array()
    foreground_amplitudes = _Array()

    #: (time, channel), over all draws and under the flags too. The sky is EoR plus foreground.
    #: Each `_std` is the root of the mean of `|x - mean|²`.
    eor_mean = _Array()
    eor_std = _Array()
    foreground_mean = _Array()
    foreground_std = _Array()
    sky_mean = _Array()
    sky_std = _Array()
    gain_mean = _Array()
    gain_std = _Array()

    #: (level,), and the band powers' quantiles at those levels: (level, delay).
    quantile_levels = _Array()
    quantiles = _Array()
    #: (level, mode), of the real and imaginary parts apart.
    systematics_quantiles = _Array()

    #: (delay,) for the band powers. The correlation time is that of `ln P`, in draws.
    rhat = _Array()
    ess_bulk = _Array()
    ess_tail = _Array()
    correlation_time = _Array()
    #: (mode,) the worse of the real and imaginary parts.
    systematics_rhat = _Array()
    systematics_ess_bulk = _Array()
    systematics_ess_tail = _Array()
    systematics_correlation_time = _Array()

    #: (delay,) the bins that are prior-dominated.
    foreground_dominated = _Array(RECORD)
    prior_limited = _Array()

    def __init__(
        self, arrays: Mapping[str, NDArray[Any]], facts: Summary, findings: Iterable[Notice] = ()
    ) -> None:
        self._arrays = arrays
        self._facts = facts
        #: The `warnings` and `notices`, each with its `kind`, `severity`, `values` and `advice`.
        self.findings = tuple(findings)

    def __reduce__(self) -> tuple[Any, ...]:
        return Posterior, (dict(self._arrays), self._facts, self.findings)

    def __repr__(self) -> str:
        chains, draws = self.chisq.shape
        return (
            f"<Posterior of {self.key}: {chains} × {draws} draws, {len(self.delay_ns)} delays, "
            f"{len(self.systematics_rhat)} systematics modes>"
        )

    @property
    def key(self) -> Key:
        """`(ant1, ant2, pol)`."""
        return Key(*self.facts["key"])

    @property
    def facts(self) -> Facts:
        """How the baseline was modelled: its noise, kernel, systematics modes and so on."""
        return self._facts["record"]

    @cached_property
    def record(self) -> Record:
        """All that was kept of the baseline and its model: `arrays`, `facts` and `notices`."""
        paths = [path for path in self._arrays if path.startswith(RECORD)]
        arrays = {path.removeprefix(RECORD): self._arrays[path] for path in paths}
        # Users' programs read these notices as sentences.
        return Record(arrays, self.facts, cast(Any, self.notices))

    @property
    def warnings(self) -> tuple[str, ...]:
        """The reasons not to trust this posterior, a sentence each, the most severe first."""
        return warning_texts(self.findings)

    @property
    def notices(self) -> tuple[str, ...]:
        """What else there is to know about the data and the model, a sentence each."""
        return note_texts(self.findings)

    @property
    def reflections(self) -> list[Reflection]:
        """The fitted delay, amplitude and phase of each reflection, with their uncertainties."""
        return self._facts["reflections"]

    @property
    def seed(self) -> int | None:
        """The `sampler.seed` that gives these draws again."""
        return self._facts["seed"]

    @property
    def acceptance(self) -> float | None:
        """The share of marginal systematics moves that were accepted, if any were proposed."""
        return self._facts["acceptance"]

    @property
    def model_mean(self) -> Complex:
        """(time, channel) what the means predict of the data: gain times sky, plus cross-talk."""
        return self.gain_mean * self.sky_mean + self.crosstalk_mean

    @property
    def noise_bandpower(self) -> Real:
        """(delay,) the thermal 1 σ error of each band power, were there no signal."""
        return self._sensitivity["noise_bandpower"]

    @property
    def detected(self) -> Mask:
        """(delay,) where the likelihood excludes zero power at 3 σ, whatever the prior."""
        return self._sensitivity["detected"]

    @cached_property
    def _sensitivity(self) -> Arrays:
        if "detected" in self._arrays:
            found = {name: self._arrays[name].view() for name in ("noise_bandpower", "detected")}
        else:
            # Format version 1 stored neither. They need the sampler's compiled algebra.
            from hydra_mpi.posterior.sensitivity import measure_sensitivity

            found = measure_sensitivity(self.record, self._arrays)
        for values in found.values():
            values.flags.writeable = False
        return found

    @property
    def bandpower_bin(self) -> Index:
        """(delay,) the bin of each delay. Without `eor.bin_width_ns` each has its own."""
        return np.array(self.record.arrays.get("bandpower_bin", range(len(self.delay_ns))))

    @property
    def crosstalk(self) -> Complex:
        """(chain, draw, mode) the cross-talk's amplitudes, in prior standard deviations."""
        if "crosstalk" in self._arrays:
            return self._arrays["crosstalk"].copy()
        return np.zeros((*self.chisq.shape, 0), complex)

    def crosstalk_field(self, amplitudes: Complex) -> Complex:
        """Return the (..., time, channel) cross-talk that (..., mode) amplitudes stand for."""
        if model := Crosstalk.from_arrays(self.record.arrays):
            return model.field(amplitudes)
        return np.zeros((*amplitudes.shape[:-1], *self.vis.shape), complex)

    @property
    def crosstalk_mean(self) -> Complex:
        """(time, channel) what is added to the gain times the sky: 0 with no cross-talk."""
        return self.crosstalk_field(self.crosstalk.mean(axis=(0, 1)))

    @property
    def crosstalk_std(self) -> Real:
        model = Crosstalk.from_arrays(self.record.arrays)
        return model.scatter(np.concatenate(self.crosstalk)) if model else np.zeros(self.vis.shape)

    def quantile(self, level: float) -> Real:
        """Return the (delay,) band powers below which lies `level` of the posterior."""
        stored = np.flatnonzero(np.isclose(self.quantile_levels, level, rtol=0, atol=1e-12))
        if stored.size:
            return self.quantiles[stored[0]]
        if self.chisq.size == 1:
            return np.full(len(self.delay_ns), np.nan)
        return np.quantile(self.bandpower, level, axis=(0, 1))

    @property
    def median(self) -> Real:
        """(delay,) the median band power."""
        return self.quantile(0.5)

    @property
    def upper_limit(self) -> Real:
        """(delay,) the 95% upper limit on the band power."""
        return self.quantile(0.95)

    def with_units(self, cosmology: Any = None, beam: Any = None) -> "Posterior":
        """Return the same draws, converted with another cosmology or beam.

        `cosmology` is an astropy cosmology, the name of one, or a mapping as in the config. `beam`
        is a `pyuvdata.UVBeam`, or a mapping as in the config. What is not given stays as it is.
        """
        units = convert_again(self.record, self._facts["units"], cosmology, beam)
        return Posterior(self._arrays, self._facts | {"units": units}, self.findings)

    @property
    def units_note(self) -> str:
        """The cosmology and beam behind `power_mK2`, or the reason why it is None."""
        return self._facts["units"]["note"]

    @property
    def redshift(self) -> float | None:
        """Of the 21 cm line at the centre of the band."""
        return self._facts["units"]["redshift"]

    @property
    def little_h(self) -> float | None:
        """The cosmology's `H0` over 100 km/s/Mpc."""
        return self._facts["units"]["little_h"]

    @property
    def mK2_factor(self) -> float | None:
        """What turns a band power into mK² h⁻³ Mpc³. If it is None, `units_note` says why."""
        return self._facts["units"]["mK2_factor"]

    @property
    def k_parallel(self) -> Real | None:
        """(delay,) in h/Mpc, with the sign of the delay."""
        return _scaled(self.delay_ns, self._facts["units"]["k_parallel_per_ns"])

    @property
    def k_perp(self) -> float | None:
        """In h/Mpc, at the centre of the band. None if the baseline's length is unknown."""
        return self._facts["units"]["k_perp"]

    @property
    def k(self) -> Real | None:
        """(delay,) the length of the wave vector, in h/Mpc."""
        if self.k_parallel is None or self.k_perp is None:
            return None
        return np.hypot(self.k_parallel, self.k_perp)

    @property
    def power_mK2(self) -> Real | None:
        """(chain, draw, delay) `P(k)` in mK² h⁻³ Mpc³. If it is None, `units_note` says why."""
        return _scaled(self.bandpower, self.mK2_factor)

    @property
    def delta2_mK2(self) -> Real | None:
        """(chain, draw, delay) `Δ² = k³ P(k) / 2π²`, in mK²."""
        return _scaled(self.bandpower, self._delta2_factor)

    @property
    def upper_limit_mK2(self) -> Real | None:
        """(delay,) the 95% upper limit on `P(k)`, in mK² h⁻³ Mpc³."""
        return _scaled(self.upper_limit, self.mK2_factor)

    @property
    def upper_limit_delta2_mK2(self) -> Real | None:
        """(delay,) the 95% upper limit on `Δ²`, in mK²."""
        return _scaled(self.upper_limit, self._delta2_factor)

    @property
    def _delta2_factor(self) -> Real | None:
        k = self.k
        return None if k is None else _scaled(k**3 / (2 * np.pi**2), self.mK2_factor)


def _scaled(values: Real, factor: Real | float | None) -> Real | None:
    return None if factor is None else values * factor
