"""What every export of the array's spectrum says beside its numbers."""

import numpy as np

from hydra_mpi.errors import InputError
from hydra_mpi.numerics import Index
from hydra_mpi.results.spectrum.spectrum import Spectrum
from hydra_mpi.results.spectrum.text import (
    describe_data,
    describe_suspects,
    of_its_release,
    units_text,
    verdict,
)


def provenance(spectrum: Spectrum) -> str:
    return f"Made by hydra-mpi {spectrum.facts['code_version']} from {describe_data(spectrum)}"


def remarks(spectrum: Spectrum) -> list[str]:
    """Return the verdict, the units, the bins that are not to be trusted, warnings and notes."""
    lines = [verdict(spectrum), *of_its_release(spectrum), units_text(spectrum)]
    if count := spectrum.foreground_dominated.sum():
        lines.append(f"Bins with no limit, because the foregrounds dominate them: {count}.")
    if count := np.sum(~spectrum.quotable & ~spectrum.foreground_dominated):
        lines.append(f"Bins whose limit is not quotable: {count}.")
    lines += [f"Suspect: {text}" for text in describe_suspects(spectrum)]
    lines += [f"Warning: {text}" for text in spectrum.warnings]
    return lines + [f"Note: {text}" for text in spectrum.notices]


def quoted_bins(spectrum: Spectrum, format: str) -> Index:
    """Return the bins outside the foregrounds, for a format that needs some, in mK²."""
    if spectrum.delta2_factor is None:
        why = spectrum.units_note if spectrum.mK2_factor is None else "The data give no k."
        raise InputError(f"The {format} format holds mK² against k. {why} Export csv instead.")
    if spectrum.foreground_dominated.all():
        raise InputError(f"The foregrounds dominate every bin of {spectrum.path}: it has no limit.")
    return np.flatnonzero(~spectrum.foreground_dominated)
