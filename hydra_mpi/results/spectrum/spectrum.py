"""The whole array's spectrum, as `open_spectrum` returns it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Literal, NotRequired, TypedDict, cast

import numpy as np
from numpy.typing import NDArray

from hydra_mpi.array.solve.result import Contribution
from hydra_mpi.data.baseline import Key
from hydra_mpi.model.model import Record
from hydra_mpi.notices import Notice, Severity
from hydra_mpi.numerics import Mask, Real
from hydra_mpi.results.bandpowers import BandPowers, Stored, scaled
from hydra_mpi.results.spectrum.observed import Member
from hydra_mpi.results.units import Units, convert_again

if TYPE_CHECKING:
    from hydra_mpi.config import Config

NULLS, LOSSES, COSTS = "nulls/", "losses/", "costs/"
INJECTION = "injection/"
#: Stands for the night of data that have no dates.
NO_NIGHT = -1


class SpectrumFacts(TypedDict):
    """What a spectrum holds besides its arrays and its notices."""

    code_version: str
    files: list[str]
    telescope: str | None
    lst_hours: tuple[float, float] | None
    vis_units: str
    pol_convention: str
    dish_diameter_m: float | None
    latitude_deg: float | None
    pol_number: int
    left_out: dict[str, str]
    binned_in: Literal["k", "delay"]
    #: The rest are as in `ArraySpectrum` and its `Draws`.
    threshold: float
    contributions: list[tuple[int, str, float]]
    sidelobes: bool
    unmeasured_noise: float
    scatter: float
    evaluations: int
    acceptance: float | None
    decoherence: float
    pooled_nulls: NotRequired[dict[str, float]]
    #: The conversion that the stored values of `k` were made with.
    units: Units


@dataclass(frozen=True)
class SpectrumGroup:
    """The members that share a baseline vector and a polarisation, and what they alone say."""

    members: tuple[Member, ...]
    #: (3,) east, north and up. NaN if the data do not give it.
    vector_m: Real
    pol: str
    #: (bin,) band powers, NaN where the group has no delay outside its foregrounds.
    estimate: Real
    error: Real
    #: (bin + 1,) where the bins lie in `abs(τ)`, for this group.
    delay_edges_ns: Real

    @property
    def length_m(self) -> float:
        return float(np.linalg.norm(self.vector_m))


@dataclass(frozen=True, eq=False, repr=False)
class Spectrum(BandPowers):
    """One spectrum for the whole array. It is read-only, and holds no file open.

    Arrays are (bin,) unless they say otherwise, and band powers are in the data's units squared.
    Publish the limits only of bins that are `quotable`.
    """

    #: The path of spectrum.h5.
    path: Path
    _arrays: Mapping[str, NDArray[Any]]
    facts: SpectrumFacts
    findings: tuple[Notice, ...]
    _config_json: str
    #: Set by `with_units`.
    _other_units: Units | None = None

    #: (channel,)
    freq_Hz = Stored()
    #: The centres in `abs(τ)`, averaged over the groups by their weight.
    delay_ns = Stored()
    #: Unbiased, so it may be negative, and its (bin, bin) covariance.
    estimate = Stored()
    covariance = Stored()
    #: The thermal 1 σ error, were there no signal.
    noise_bandpower = Stored()
    #: The measured noise power, over that of white noise of the measured variance.
    noise_ratio = Stored()
    #: (bin, fine) the estimate's mean is `window @ P`, for `P` constant in each fine bin.
    window = Stored()
    #: A null test fails there, or the groups disagree.
    suspect = Stored()
    foreground_dominated = Stored()
    #: The likelihood excludes zero power at 3 σ.
    detected = Stored()

    def __repr__(self) -> str:
        groups, bins = self._arrays["groups/estimate"].shape
        return f"<Spectrum at {self.path.parent}: {bins} bins, from {groups} groups>"

    @property
    def binned_in(self) -> Literal["k", "delay"]:
        """Whether `edges` and `window_edges` are `k` in h/Mpc, or `abs(τ)` in ns."""
        return self.facts["binned_in"]

    @property
    def edges(self) -> Real:
        """(bin + 1,)"""
        return self._edges("edges")

    @property
    def window_edges(self) -> Real:
        """(fine + 1,) the edges of the window's fine bins, which cover every delay."""
        return self._edges("window_edges")

    @property
    def k(self) -> Real | None:
        """The bins' centres, in h/Mpc. None if the band has no redshift."""
        return self._k("k")

    @property
    def window_k(self) -> Real | None:
        """(fine,) the centres of the window's fine bins, as `k`."""
        return self._k("window_k")

    @property
    def k_edges(self) -> Real | None:
        """(bin + 1,) in h/Mpc. For bins in delay they are those of a typical baseline."""
        return self._k("edges" if self.binned_in == "k" else "k_edges")

    @property
    def quotable(self) -> Mask:
        """Whether the bin's upper limit may be published.

        It may if the foregrounds do not hide the bin, and no check says that its limit may be too
        low. A bin with excess power can be quotable as a limit.
        """
        allowed = ~self.foreground_dominated
        for finding in self.findings:
            if finding.severity == Severity.TOO_LOW:
                allowed[cast(Any, finding.values.get("bins", slice(None)))] = False
        return allowed

    @property
    def signal_loss(self) -> Real:
        """The share of the power that is known to be lost, and has been corrected for."""
        kept = [1 - lost for lost in self.signal_losses.values()]
        return 1 - np.prod([np.ones(len(self.estimate)), *kept], axis=0)

    @property
    def signal_losses(self) -> Mapping[str, Real]:
        """Its parts: `gains`, `non_redundancy`, `phase_errors`, `averaging` and `inpainting`."""
        found = {name: values for name, values in self._arrays.items() if name.startswith(LOSSES)}
        return MappingProxyType({name.removeprefix(LOSSES): found[name] for name in sorted(found)})

    @property
    def systematics_costs(self) -> Mapping[str, Real]:
        """About the factor by which each kind of template raises the thermal error.

        The kinds are `gain`, `crosstalk` and `coupling`. One that leaves nothing free is absent.
        """
        found = {name: values for name, values in self._arrays.items() if name.startswith(COSTS)}
        return MappingProxyType({name.removeprefix(COSTS): found[name] for name in sorted(found)})

    @property
    def recovered(self) -> Real | None:
        """The power that `hydra-mpi inject` got back, over what it added. None if it has not run.

        It is the mean over the levels, and NaN in the foregrounds. A loss that is corrected for
        does not lower it.
        """
        return self._injected("recovered")

    @property
    def recovered_error(self) -> Real | None:
        """The standard deviation of `recovered`."""
        return self._injected("error")

    @property
    def cross_estimate(self) -> Real | None:
        """The estimate from products of different nights, baselines or times.

        It subtracts no noise. It is NaN where the data allow none, and None in a spectrum of a
        release that made none.
        """
        return self._arrays.get("cross_estimate")

    @property
    def cross_error(self) -> Real | None:
        """The standard deviation of `cross_estimate`."""
        return self._arrays.get("cross_error")

    @property
    def error(self) -> Real:
        """The estimate's standard deviation."""
        return np.sqrt(self.covariance.diagonal())

    @property
    def two_sigma_limit(self) -> Real:
        """The limit on the band power as HERA quotes it: `max(estimate, 0) + 2 error`."""
        return np.maximum(self.estimate, 0) + 2 * self.error

    @property
    def two_sigma_limit_delta2_mK2(self) -> Real | None:
        """The same limit on `Δ²`, in mK²."""
        return scaled(self.two_sigma_limit, self.delta2_factor)

    @property
    def nulls(self) -> Mapping[str, Real]:
        """In σ: `nights`, `baselines` and `times`, each where the data allow it."""
        names = [name for name in ("nights", "baselines", "times") if NULLS + name in self._arrays]
        return MappingProxyType({name: self._arrays[NULLS + name] for name in names})

    @property
    def disagreement(self) -> Real | None:
        """In σ, how far the groups' own estimates disagree. None with one group."""
        return self._arrays.get("disagreement")

    @property
    def contributions(self) -> tuple[Contribution, ...]:
        """The members that contribute most to each suspect bin, the largest first."""
        return tuple(Contribution(*one) for one in self.facts["contributions"])

    @property
    def left_out(self) -> Mapping[str, str]:
        """The members that could not be used, and the reason for each."""
        return MappingProxyType(self.facts["left_out"])

    @cached_property
    def groups(self) -> tuple[SpectrumGroup, ...]:
        """Each group's members, vector and own estimate."""
        pols = [pol.decode() for pol in self._arrays["groups/pol"]]
        members: list[list[Member]] = [[] for _ in pols]
        for name, group, ant1, ant2, pol, night in self._arrays["members"].tolist():
            key = Key(ant1, ant2, pol.decode())
            members[group].append(Member(name.decode(), key, None if night == NO_NIGHT else night))
        vectors_m, *own = (
            self._arrays[f"groups/{name}"]
            for name in ("vector_m", "estimate", "error", "delay_edges_ns")
        )
        return tuple(map(SpectrumGroup, map(tuple, members), vectors_m, pols, *own))

    @cached_property
    def config(self) -> "Config":
        """The settings, with every default filled in."""
        from hydra_mpi.config import Config

        return Config.model_validate_json(self._config_json)

    def with_units(self, cosmology: Any = None, beam: Any = None) -> "Spectrum":
        """Return the same band powers, converted with another cosmology or beam.

        What is not given stays as it is. The bins keep their delays, so another cosmology moves
        them in `k`.

        Args:
            cosmology: An astropy cosmology, the name of one, or a mapping as in the config.
            beam: A `pyuvdata.UVBeam`, or a mapping as in the config.
        """
        pols = {pol.decode() for pol in self._arrays["groups/pol"]}
        records = (band_record(self.freq_Hz, self.facts, pol) for pol in sorted(pols))
        units = [convert_again(record, self._units, cosmology, beam) for record in records]
        return replace(self, _other_units=most_cautious(units))

    @property
    def _is_uncorrected(self) -> bool:
        return "pooled_nulls" not in self.facts

    @property
    def _units(self) -> Units:
        return self._other_units or self.facts["units"]

    def _injected(self, name: str) -> Real | None:
        values = self._arrays.get(INJECTION + name)
        return None if values is None else values[-1, :-1]

    def _edges(self, name: str) -> Real:
        return cast(Real, self._k(name)) if self.binned_in == "k" else self._arrays[name]

    def _k(self, name: str) -> Real | None:
        """Return stored values of `k`, with each component scaled to the cosmology in use."""
        k, (old, new) = self._arrays.get(name), cast(Any, (self.facts["units"], self._units))
        along, across = "length_per_Hz", "length_per_rad"
        if k is None or (old[along], old[across]) == (new[along], new[across]):
            return k
        k_perp = np.minimum(k, self._arrays["k_perp"])
        k_parallel = np.sqrt(k**2 - k_perp**2)
        return np.hypot(k_parallel * old[along] / new[along], k_perp * old[across] / new[across])


def band_record(freq_Hz: Real, facts: Mapping[str, Any], pol: str) -> Record:
    """Return as much of a baseline's record as the conversion to mK² reads."""
    return Record({"freq_Hz": freq_Hz}, cast(Any, {**facts, "key": (0, 0, pol)}), ())


def most_cautious(units: list[Units]) -> Units:
    """Choose among the polarisations' conversions, whose beams may differ, the highest limit's."""
    return max(units, key=lambda one: one["mK2_factor"] or np.inf)
