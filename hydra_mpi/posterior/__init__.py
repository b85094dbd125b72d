"""Chains to per-baseline posteriors: their diagnostics, units, file and exports."""

from hydra_mpi.posterior.chains import ChainDraws
from hydra_mpi.posterior.posterior import Posterior
from hydra_mpi.posterior.run import Run, open_run
from hydra_mpi.posterior.spectrum import Spectrum
from hydra_mpi.posterior.spectrum_file import open_spectrum
from hydra_mpi.posterior.summarise import summarise

__all__ = ["ChainDraws", "Posterior", "Run", "Spectrum", "open_run", "open_spectrum", "summarise"]
