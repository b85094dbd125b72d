"""Chains to per-baseline posteriors: their diagnostics, units, file and exports."""

from hydra_mpi.results.baseline.chains import ChainDraws
from hydra_mpi.results.baseline.posterior import Posterior
from hydra_mpi.results.baseline.run import Run, open_run
from hydra_mpi.results.baseline.summarise import summarise
from hydra_mpi.results.spectrum.file import open_spectrum
from hydra_mpi.results.spectrum.spectrum import Spectrum

__all__ = ["ChainDraws", "Posterior", "Run", "Spectrum", "open_run", "open_spectrum", "summarise"]
