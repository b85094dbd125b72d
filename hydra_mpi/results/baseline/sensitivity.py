"""`noise_bandpower` and `detected`, from what every format version stores of a baseline."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hydra_mpi.data.baseline import Baseline, Key
from hydra_mpi.fitting.foregrounds import residual_power
from hydra_mpi.fitting.kernel.basis import expand
from hydra_mpi.likelihood.detection import sensitivity
from hydra_mpi.model.crosstalk import Crosstalk
from hydra_mpi.model.kernel import Kernel
from hydra_mpi.model.model import BandpowerPrior, Foregrounds, Model, Record, Systematics
from hydra_mpi.model.systematics.record import modes_from_record
from hydra_mpi.model.time_basis import TimeBasis
from hydra_mpi.numerics import Arrays, Complex, power

#: A delay is detected if the likelihood excludes zero power by this many standard deviations.
DETECTION_SIGMA = 3.0
#: In kernel widths. Longer segments cost rank, and gain no sensitivity.
LONGEST_SEGMENT = 8.0


def measure_sensitivity(record: Record, means: Mapping[str, NDArray[Any]]) -> Arrays:
    """Return the two (delay,) arrays. The band powers' prior and draws play no part.

    The likelihood is linearised in the systematics about `gain_mean` and `sky_mean` of `means`.
    """
    arrays, informative = record.arrays, record.arrays["informative"]
    used = informative[:, None] & (arrays["weights"] > 0) & np.isfinite(means["sky_mean"])
    gain, sky = np.where(used, means["gain_mean"], 1), np.where(used, means["sky_mean"], 0)
    baseline = Baseline(
        key=Key(*record.facts["key"]),
        freq_Hz=arrays["freq_Hz"],
        time_s=arrays["time_s"],
        vis=used * arrays["vis"] / gain,
        # Rounded, so that the times of a steady gain share their matrices.
        weights=used * arrays["weights"] * power(gain).round(6),
    )
    foregrounds = Foregrounds(arrays["foreground_basis"], arrays.get("foreground_precision"))
    no_modes = Systematics(np.zeros((0, *baseline.shape), complex), 1.0)
    prior = BandpowerPrior(arrays["bandpower_low"], arrays["bandpower_high"], arrays["log_uniform"])
    time_basis = _time_basis(record, baseline, foregrounds)
    model = Model(baseline, informative, foregrounds, no_modes, prior, time_basis)

    bins = arrays.get("bandpower_bin", np.arange(baseline.shape[1]))
    found = sensitivity(model, _nuisance(record, sky) / gain, bins)
    return {
        "noise_bandpower": found.noise[bins],
        "detected": found.significance[bins] > DETECTION_SIGMA,
    }


def _nuisance(record: Record, sky: Complex) -> Complex:
    """Return (mode, time, channel) how the data change with each amplitude that was sampled."""
    crosstalk = Crosstalk.from_arrays(record.arrays)
    added = crosstalk.modes if crosstalk else np.zeros((0, *sky.shape), complex)
    if "systematics" in record.facts["held"] or not record.facts["systematics"]["regions"]:
        return added
    return np.concatenate([modes_from_record(record) * sky, added])


def _time_basis(record: Record, baseline: Baseline, foregrounds: Foregrounds) -> TimeBasis | None:
    """Return the stored kernel's basis. Its sidelobes matter only far above the threshold."""
    if "kernel" not in record.facts:
        return None
    stored = record.facts["kernel"]
    kernel = Kernel(stored["width_s"], stored["fringe_rate_mHz"] / 1e3)
    widths = 1.001 * np.ptp(baseline.time_s) / kernel.width_s / stored["segments"]
    peak_snr = residual_power(baseline, foregrounds).max() * baseline.weights.max()
    return expand(kernel, baseline, max(peak_snr, 1.0), np.clip(widths, 1, LONGEST_SEGMENT))
