"""What a baseline's metadata show to be amiss."""

import numpy as np
from numpy.typing import NDArray

from hydra_mpi.data.baseline import Baseline, Layout
from hydra_mpi.data.processing import stack_amplitude, zenith_rate_Hz
from hydra_mpi.data.quality import findings
from hydra_mpi.data.vis_units import LINE_21CM_HZ
from hydra_mpi.notices import Notice

#: A band may be this share of its centre. HERA's published bands reach 0.13.
WIDEST_BAND = 0.2
#: The share of the power that averaging in time may cost.
MOST_LOSS = 0.1


def band_notices(layout: Layout) -> list[Notice]:
    low_Hz, high_Hz = layout.freq_Hz[[0, -1]].tolist()
    centre_Hz = (low_Hz + high_Hz) / 2
    if high_Hz - low_Hz <= WIDEST_BAND * centre_Hz or centre_Hz >= LINE_21CM_HZ:
        return []
    low, centre, high = (max(0, LINE_21CM_HZ / each - 1) for each in (high_Hz, centre_Hz, low_Hz))
    return [findings.WIDE_BAND(low=low, centre=centre, high=high)]


def uvw_notices(layout: Layout, mismatch_m: NDArray[np.float32]) -> list[Notice]:
    """`mismatch_m` is as in `PairGeometry`."""
    stored_m, off_m = mismatch_m.tolist()
    if np.isnan(off_m) or layout.uvw_m is None:
        return []
    apart_m = float(np.linalg.norm(layout.uvw_m))
    is_reversed = off_m > 0.95 * (stored_m + apart_m) and abs(stored_m - apart_m) < 0.1 * apart_m
    notice = findings.UVW_REVERSED if is_reversed else findings.UVW_MISMATCH
    return [notice(stored_m=stored_m, apart_m=apart_m, off_m=off_m)]


def loss_notices(baseline: Baseline, inpainted_ns: float | None) -> list[Notice]:
    """Name the losses that `spectrum` corrects for, and a single baseline's posterior does not."""
    notices = []
    if baseline.uvw_m is not None and baseline.latitude_deg is not None:
        rate_Hz, seconds = zenith_rate_Hz(baseline), baseline.averaged_s
        loss = float(1 - np.sinc(rate_Hz * seconds) ** 2)
        if loss > MOST_LOSS and not baseline.fringe_stopped:
            notices.append(findings.AVERAGED(seconds=seconds, loss=loss, rate_mHz=1e3 * rate_Hz))
    if inpainted_ns and (loss := 1 - stack_amplitude(baseline, inpainted_ns) ** 2) > 0:
        notices.append(findings.STACKED(loss=loss, delay_ns=inpainted_ns))
    return notices
