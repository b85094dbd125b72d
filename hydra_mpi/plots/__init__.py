"""Figures of a posterior, as matplotlib figures that pyplot knows nothing of.

`posteriors` is one baseline's posterior, or a mapping from labels to at most six that are to be
compared. `truth` is the path of a simulation's truth, or a mapping from the same labels to paths.
Where there is nothing to draw, the figure holds a sentence that says why.
"""

from hydra_mpi.plots.amplitudes import corner, correlation
from hydra_mpi.plots.array import array_nulls, array_spectrum, array_wedge, array_windows
from hydra_mpi.plots.coupling import array_coupling
from hydra_mpi.plots.excess import array_excess
from hydra_mpi.plots.mixing import mixing_table, traces
from hydra_mpi.plots.overview import diagnostics, power_against_length
from hydra_mpi.plots.spectra import component_spectra, delay_spectrum, delta2_spectrum
from hydra_mpi.plots.waterfalls import components, data_maps, residuals, sky_recovery

__all__ = [
    "array_coupling",
    "array_excess",
    "array_nulls",
    "array_spectrum",
    "array_wedge",
    "array_windows",
    "component_spectra",
    "components",
    "corner",
    "correlation",
    "data_maps",
    "delay_spectrum",
    "delta2_spectrum",
    "diagnostics",
    "mixing_table",
    "power_against_length",
    "residuals",
    "sky_recovery",
    "traces",
]
