"""A baseline and its settings → its systematics."""

from hydra_mpi.config.systematics import MAX_MODES, SystematicsSettings
from hydra_mpi.data.baseline import Baseline, Layout
from hydra_mpi.errors import InputError
from hydra_mpi.model.model import Foregrounds, Record, Systematics
from hydra_mpi.model.systematics.basis import build_basis, count_products
from hydra_mpi.model.systematics.grid import channel_axis, time_axis
from hydra_mpi.model.systematics.record import describe
from hydra_mpi.model.systematics.regions import listed_regions


def count_modes(layout: Layout, settings: SystematicsSettings) -> int:
    """Return the most modes that this baseline can have. Overlaps and a search give fewer."""
    times, channels = time_axis(layout), channel_axis(layout)
    count = 0
    for region in listed_regions(layout.key, times, channels, settings):
        bins = max(1, region.delay_width) * max(1, region.fringe_rate_width)
        # A region has a mode for each bin at least, which spares building one that is too large.
        count += int(bins) if count + bins > MAX_MODES else count_products(region, times, channels)
    return count


def check_systematics(layout: Layout, settings: SystematicsSettings) -> None:
    """Refuse modes that this baseline's grid cannot hold."""
    count = count_modes(layout, settings)
    if count > MAX_MODES:
        raise InputError(
            f"systematics: baseline {layout.key} would have {count} modes or more, over the limit "
            f"of {MAX_MODES}. Narrow the boxes and reflections, or list fewer."
        )


def build_systematics(
    baseline: Baseline, foregrounds: Foregrounds, settings: SystematicsSettings
) -> tuple[Systematics, Record]:
    """Return the modes, and the record from which `modes_from_record` builds them again."""
    check_systematics(baseline, settings)
    times, channels = time_axis(baseline), channel_axis(baseline)
    regions = listed_regions(baseline.key, times, channels, settings)
    basis = build_basis(regions, times, channels)
    return Systematics(basis.dense(), settings.prior_std), describe(basis, regions, times, channels)
