"""The weight that members lost to their excess power."""

import numpy as np
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from hydra_mpi.array.response.excess_map import ExcessMap
from hydra_mpi.numerics import Index
from hydra_mpi.plots.array import _checked
from hydra_mpi.plots.canvas import excuse, grid
from hydra_mpi.results.spectrum.spectrum import Spectrum


def array_excess(spectrum: Spectrum) -> Figure:
    """Map the weight lost to excess power, by antenna and night, and by antenna and delay.

    Args:
        spectrum: The array's. Its members are compared unless `spectrum.excess` is `ignore`.
    """
    if (found := ExcessMap.among(_checked(spectrum)._arrays)) is None:
        return excuse("No member was given an excess power.")
    title = "The weight lost to each member's excess power"
    figure, axes = grid(1, 2, title, panel=(3.6, 3.2), gap=(1.7, 0.9), right=1.0, bottom=1.1)
    by_night, by_delay = axes[0]
    nights, antennas = (np.arange(len(each) + 1) - 0.5 for each in (found.nights, found.antennas))
    step_ns = found.delay_ns[1] - found.delay_ns[0]
    edges_ns = np.r_[found.delay_ns, found.delay_ns[-1] + step_ns] - step_ns / 2
    for panel, across, lost in (
        (by_night, nights, found.by_night),
        (by_delay, edges_ns, found.by_delay),
    ):
        mesh = panel.pcolormesh(across, antennas, lost, cmap="YlOrRd", vmin=0, rasterized=True)
        bar = panel.inset_axes((1.03, 0, 0.04, 1))
        figure.colorbar(mesh, cax=bar, format=PercentFormatter(1))
        _label(panel.yaxis, found.antennas, 16)
        panel.set(ylabel="Antenna")
    _label(by_night.xaxis, found.nights, 8)
    by_night.tick_params(axis="x", labelrotation=45)
    by_night.set(xlabel="Night", title="Over all delays")
    by_delay.set(xlabel="Delay [ns]", title="Over all nights")
    return figure


def _label(axis: Axis, numbers: Index, most: int) -> None:
    places = range(0, len(numbers), -(-len(numbers) // most))
    axis.set_ticks(places, [str(numbers[place]) for place in places])
