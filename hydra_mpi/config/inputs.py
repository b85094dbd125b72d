"""Which visibilities to read, and their noise."""

from typing import Literal

from hydra_mpi.config.base import Interval, Location, Positive, Section, Several


class DataSettings(Section):
    files: Several[Location] = []
    baselines: list[tuple[int, int]] | None = None
    pol: Several[str] | None = None
    pol_convention: Literal["sum", "avg"] | None = None
    freq_MHz: Interval | None = None
    lst_hours: tuple[float, float] | None = None


class NoiseSettings(Section):
    variance: Positive | None = None
