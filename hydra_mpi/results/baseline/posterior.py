"""One baseline's posterior, whether it is in memory or in a file."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any, TypedDict, cast

import numpy as np
from numpy.typing import NDArray

from hydra_mpi.data.baseline import Key
from hydra_mpi.model.crosstalk import Crosstalk
from hydra_mpi.model.facts import Facts
from hydra_mpi.model.model import Record
from hydra_mpi.notices import Notice
from hydra_mpi.numerics import Arrays, Complex, Index, Mask, Real
from hydra_mpi.results.bandpowers import BandPowers, Stored, scaled
from hydra_mpi.results.baseline.reflections import FittedReflection
from hydra_mpi.results.units import Units, convert_again

#: Where the arrays of the baseline's record lie among the others.
RECORD = "record/"


class PosteriorFacts(TypedDict):
    """What a posterior holds besides its arrays and its notices."""

    record: Facts
    seed: int | None
    reflections: list[FittedReflection]
    acceptance: float | None
    units: Units


class Posterior(BandPowers):
    """The draws of one baseline, with their summaries, diagnostics and units.

    It comes from `open_run` or `sample`. Arrays are read-only, and delays ascend. Band powers are
    in the data's units squared. What one draw cannot give (an interval, a standard deviation) and
    the diagnostics of what was held fixed are NaN.
    """

    #: (delay,), (channel,) and (time,).
    delay_ns = Stored(RECORD)
    freq_Hz = Stored(RECORD)
    time_s = Stored(RECORD)
    #: (time, channel) the data and their inverse noise variance, both 0 where flagged.
    vis = Stored(RECORD)
    weights = Stored(RECORD)

    #: (chain, draw, mode) complex amplitudes.
    systematics = Stored()
    #: (chain, draw). `chisq` is per unflagged sample, so near 1 for a good fit.
    chisq = Stored()
    log_posterior = Stored()

    #: (kept,) the draws whose whole fields were kept: none unless `output.fields_every` is set.
    field_draws = Stored()
    #: (chain, kept, time, channel) and (chain, kept, time, foreground mode).
    eor = Stored()
    foreground_amplitudes = Stored()

    #: (time, channel), over all draws and under the flags too. The sky is EoR plus foreground.
    #: Each `_std` is the root of the mean of `|x - mean|²`.
    eor_mean = Stored()
    eor_std = Stored()
    foreground_mean = Stored()
    foreground_std = Stored()
    sky_mean = Stored()
    sky_std = Stored()
    gain_mean = Stored()
    gain_std = Stored()

    #: (level, mode), of the real and imaginary parts apart.
    systematics_quantiles = Stored()

    #: (mode,) the worse of the real and imaginary parts.
    systematics_rhat = Stored()
    systematics_ess_bulk = Stored()
    systematics_ess_tail = Stored()
    systematics_correlation_time = Stored()

    #: (delay,) the bins that are prior-dominated.
    foreground_dominated = Stored(RECORD)
    prior_limited = Stored()

    def __init__(
        self,
        arrays: Mapping[str, NDArray[Any]],
        facts: PosteriorFacts,
        findings: Iterable[Notice] = (),
    ) -> None:
        self._arrays = arrays
        self._facts = facts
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
    def reflections(self) -> list[FittedReflection]:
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
            from hydra_mpi.results.baseline.sensitivity import measure_sensitivity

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
        """Return the (..., time, channel) cross-talk that (..., mode) amplitudes stand for.

        Args:
            amplitudes: In prior standard deviations, such as one draw of `crosstalk`, or all of
                them.
        """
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

    def with_units(self, cosmology: Any = None, beam: Any = None) -> "Posterior":
        """Return the same draws, converted with another cosmology or beam.

        What is not given stays as it is.

        Args:
            cosmology: An astropy cosmology, the name of one, or a mapping as in the config.
            beam: A `pyuvdata.UVBeam`, or a mapping as in the config.
        """
        units = convert_again(self.record, self._facts["units"], cosmology, beam)
        return Posterior(self._arrays, self._facts | {"units": units}, self.findings)

    @property
    def _units(self) -> Units:
        return self._facts["units"]

    @property
    def k_parallel(self) -> Real | None:
        """(delay,) in h/Mpc, with the sign of the delay."""
        return scaled(self.delay_ns, self._facts["units"]["k_parallel_per_ns"])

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


def amended(posterior: Posterior, arrays: Arrays, findings: Iterable[Notice]) -> Posterior:
    """Return the same posterior with these arrays added, and these findings in place of its own."""
    return Posterior({**posterior._arrays, **arrays}, posterior._facts, findings)
