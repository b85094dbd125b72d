"""What a baseline's posterior and an array's spectrum share: draws of band powers, in any units."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Self, overload

import numpy as np
from numpy.typing import NDArray

from hydra_mpi.notices import Notice, note_texts, warning_texts
from hydra_mpi.numerics import Real
from hydra_mpi.results.units import Units


class Stored:
    """An attribute that is one of the stored arrays."""

    def __init__(self, folder: str = "") -> None:
        self.folder = folder

    def __set_name__(self, owner: type, name: str) -> None:
        self.path = self.folder + name

    @overload
    def __get__(self, holder: None, owner: type) -> Self: ...
    @overload
    def __get__(self, holder: "BandPowers", owner: type) -> NDArray[Any]: ...
    def __get__(self, holder: "BandPowers | None", owner: type) -> Self | NDArray[Any]:
        if holder is None:
            return self
        view = holder._arrays[self.path].view()
        view.flags.writeable = False
        return view


class BandPowers(ABC):
    """Band powers are in the data's units squared. A bin is a delay, or a bin of the spectrum."""

    _arrays: Mapping[str, NDArray[Any]]
    #: The warnings and notices, each with its kind, severity, values and advice.
    findings: tuple[Notice, ...]

    #: (chain, draw, bin), without the burn-in.
    bandpower = Stored()
    #: (level,), and the band powers' quantiles at those levels: (level, bin).
    quantile_levels = Stored()
    quantiles = Stored()
    #: (bin,) for the band powers. The correlation time is in draws, and for a baseline is that
    #: of `ln P`.
    rhat = Stored()
    ess_bulk = Stored()
    ess_tail = Stored()
    correlation_time = Stored()

    @property
    @abstractmethod
    def _units(self) -> Units: ...

    @property
    @abstractmethod
    def k(self) -> Real | None:
        """(bin,) the length of the wave vector, in h/Mpc."""

    @property
    def warnings(self) -> tuple[str, ...]:
        """The reasons not to trust the result, a sentence each, the most severe first."""
        return warning_texts(self.findings)

    @property
    def notices(self) -> tuple[str, ...]:
        """What else there is to know about the data and the model, a sentence each."""
        return note_texts(self.findings)

    def quantile(self, level: float) -> Real:
        """Return the (bin,) band powers below which lies `level` of the posterior.

        Args:
            level: A probability between 0 and 1. With 0.95 the result is `upper_limit`.
        """
        stored = np.flatnonzero(np.isclose(self.quantile_levels, level, rtol=0, atol=1e-12))
        if stored.size:
            return self.quantiles[stored[0]]
        if self.bandpower.shape[:2] == (1, 1):
            return np.full(self.bandpower.shape[2], np.nan)
        return np.quantile(self.bandpower, level, axis=(0, 1))

    @property
    def median(self) -> Real:
        """(bin,) the median band power."""
        return self.quantile(0.5)

    @property
    def upper_limit(self) -> Real:
        """(bin,) the 95% upper limit on the band power."""
        return self.quantile(0.95)

    @property
    def units_note(self) -> str:
        """The cosmology and beam behind `power_mK2`, or the reason why it is None."""
        return self._units["note"]

    @property
    def redshift(self) -> float | None:
        """Of the 21 cm line at the centre of the band."""
        return self._units["redshift"]

    @property
    def little_h(self) -> float | None:
        """The cosmology's `H0` over 100 km/s/Mpc."""
        return self._units["little_h"]

    @property
    def mK2_factor(self) -> float | None:
        """What turns a band power into mK² h⁻³ Mpc³. If it is None, `units_note` says why."""
        return self._units["mK2_factor"]

    @property
    def delta2_factor(self) -> Real | None:
        """(bin,) what turns a band power into `Δ² = k³ P(k) / 2π²`, in mK²."""
        k = self.k
        return None if k is None else scaled(k**3 / (2 * np.pi**2), self.mK2_factor)

    @property
    def power_mK2(self) -> Real | None:
        """(chain, draw, bin) `P(k)` in mK² h⁻³ Mpc³. If it is None, `units_note` says why."""
        return scaled(self.bandpower, self.mK2_factor)

    @property
    def delta2_mK2(self) -> Real | None:
        """(chain, draw, bin) `Δ²`, in mK²."""
        return scaled(self.bandpower, self.delta2_factor)

    @property
    def upper_limit_mK2(self) -> Real | None:
        """(bin,) the 95% upper limit on `P(k)`, in mK² h⁻³ Mpc³."""
        return scaled(self.upper_limit, self.mK2_factor)

    @property
    def upper_limit_delta2_mK2(self) -> Real | None:
        """(bin,) the 95% upper limit on `Δ²`, in mK²."""
        return scaled(self.upper_limit, self.delta2_factor)


def scaled(values: Real, factor: Real | float | None) -> Real | None:
    return None if factor is None else values * factor
