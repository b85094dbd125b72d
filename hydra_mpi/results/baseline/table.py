"""The little that is kept of each baseline where a whole run can be read at once."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hydra_mpi.results.baseline.posterior import Posterior

#: One row for each baseline. What does not apply, or is not known, is NaN.
NUMBERS = np.dtype(
    [
        ("ant1", "<i8"),
        ("ant2", "<i8"),
        ("length_m", "<f8"),
        ("chains", "<i8"),
        ("draws", "<i8"),
        ("delays", "<i8"),
        ("modes", "<i8"),
        # The worst over the band powers and the systematics amplitudes.
        ("rhat", "<f8"),
        ("ess_bulk", "<f8"),
        ("ess_tail", "<f8"),
        ("chisq", "<f8"),
        ("flagged_fraction", "<f8"),
        ("independent_samples", "<f8"),
        # Counts of delays. `prior_limited` leaves out those that are foreground-dominated.
        ("foreground_dominated", "<i8"),
        ("prior_limited", "<i8"),
        # How many reflections were fitted, and the greatest significance among them.
        ("reflections", "<i8"),
        ("reflection_significance", "<f8"),
        ("unconverged", "?"),
        ("poor_fit", "?"),
        ("redshift", "<f8"),
        ("mK2_factor", "<f8"),
        # Outside the foregrounds: the count of detected delays, and the median of the limits over
        # `noise_bandpower`. A file of format version 1 has neither.
        ("detected", "<f8"),
        ("limit_over_noise", "<f8"),
    ]
)
#: The columns of `Run.table` that hold a string, and those that hold a tuple of strings.
TEXTS = ("pol", "units_note")
SENTENCES = ("warnings", "notices")
#: `findings` holds the same as `Notice` objects.
OBJECTS = (*TEXTS, *SENTENCES, "findings")
TABLE = np.dtype(NUMBERS.descr + [(name, "O") for name in OBJECTS])

#: One row for each delay of a baseline, in the data's units squared.
SPECTRUM = np.dtype(
    [
        ("delay_ns", "<f8"),
        ("median", "<f8"),
        ("upper_limit", "<f8"),
        ("foreground_dominated", "?"),
        ("prior_limited", "?"),
        ("noise_bandpower", "<f8"),
        ("detected", "?"),
    ]
)


def measure_row(posterior: Posterior) -> dict[str, Any]:
    """Return the columns of `NUMBERS`, but for the two verdicts that follow from the others."""
    p = posterior
    uvw_m = p.record.arrays.get("uvw_m")
    clear = ~p.foreground_dominated
    over_noise = (p.upper_limit / p.noise_bandpower)[clear]
    row = {
        "ant1": p.key.ant1,
        "ant2": p.key.ant2,
        "length_m": None if uvw_m is None else np.linalg.norm(uvw_m),
        "chains": p.chisq.shape[0],
        "draws": p.chisq.shape[1],
        "delays": len(p.delay_ns),
        "modes": len(p.systematics_rhat),
        "rhat": np.fmax.reduce(np.append(p.rhat, p.systematics_rhat)),
        "ess_bulk": np.fmin.reduce(np.append(p.ess_bulk, p.systematics_ess_bulk)),
        "ess_tail": np.fmin.reduce(np.append(p.ess_tail, p.systematics_ess_tail)),
        "chisq": p.chisq.mean(),
        "flagged_fraction": p.facts["flagged_fraction"],
        "independent_samples": p.facts["independent_samples"],
        "foreground_dominated": p.foreground_dominated.sum(),
        "prior_limited": (p.prior_limited & clear).sum(),
        "reflections": len(p.reflections),
        "reflection_significance": max((r["significance"] for r in p.reflections), default=None),
        "redshift": p.redshift,
        "mK2_factor": p.mK2_factor,
        "detected": p.detected[clear].sum(),
        "limit_over_noise": np.median(over_noise) if clear.any() else None,
    }
    return {name: np.nan if value is None else value for name, value in row.items()}


def measure_spectrum(posterior: Posterior) -> NDArray[np.void]:
    """Return the baseline's rows of `SPECTRUM`."""
    spectrum = np.zeros(len(posterior.delay_ns), SPECTRUM)
    for name in SPECTRUM.names or ():
        spectrum[name] = getattr(posterior, name)
    return spectrum
