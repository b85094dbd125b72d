"""The fitted coupling between antennas."""

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from hydra_mpi.instrument.coupling.profile import Profile
from hydra_mpi.plots.array import _checked
from hydra_mpi.plots.canvas import TRUTH, colour, excuse, grid, log_ticks, log_y, positive_range
from hydra_mpi.results.spectrum.spectrum import Spectrum


def array_coupling(spectrum: Spectrum) -> Figure:
    """Draw the fitted coupling against distance, direction and delay.

    Args:
        spectrum: The array's, estimated with `systematics.coupling`.
    """
    if (profile := Profile.among(_checked(spectrum)._arrays)) is None:
        return excuse("No coupling was fitted. systematics.coupling asks for the fit.")
    title = "The fitted coupling between antennas"
    figure, axes = grid(1, 3, title, panel=(2.7, 2.7), gap=(1.5, 0.9))
    by_distance, by_direction, by_delay = axes[0]
    vectors_m, rows = np.unique(profile.vector_m.round(), axis=0, return_inverse=True)
    powers = np.bincount(rows, profile.pairs * profile.amplitude**2)
    amplitude = np.sqrt(powers / np.bincount(rows, profile.pairs))
    distance_m = np.linalg.norm(vectors_m, axis=1).clip(1)

    by_distance.plot(distance_m, amplitude, "o", ms=3, color=colour(0))
    along_m = np.linspace(distance_m.min(), distance_m.max())
    law = np.median(amplitude * distance_m) / along_m
    by_distance.plot(along_m, law, color=TRUTH, lw=0.8, label="1 / distance")
    by_distance.set(xlabel="Distance [m]", ylabel="rms of |X|")
    by_distance.legend(frameon=False)
    log_y(by_distance, amplitude, law)

    low, high = positive_range(amplitude, decades=3)
    size = np.clip(6000 / len(amplitude), 3, 40)
    dots = by_direction.scatter(*vectors_m.T, size, amplitude.clip(low), norm=LogNorm(low, high))
    by_direction.set(xlabel="East of the receiving antenna [m]", ylabel="North [m]")
    by_direction.set_aspect("equal", adjustable="datalim")
    bar = figure.colorbar(dots, cax=by_direction.inset_axes((1.03, 0, 0.04, 1)))
    log_ticks(bar.ax.yaxis, low, high)

    by_delay.plot(profile.delay_ns, profile.by_delay, color=colour(0))
    if settings := spectrum.config.systematics.coupling:
        by_delay.axvspan(0, settings.tail_ns, color=colour(0), alpha=0.1, lw=0)
    by_delay.set(xlabel="Delay beyond the light-travel time [ns]", ylabel="|X| of the nearest")
    log_y(by_delay, profile.by_delay, decades=3)
    return figure
