"""When a posterior is not to be trusted. docs/diagnostics.md gives the reasons for each limit."""

import numpy as np

from hydra_mpi.posterior.posterior import Posterior
from hydra_mpi.posterior.table import measure_row

#: These apply to the worst of a baseline's hundreds of parameters, which passes the 1.01 that is
#: usual for a single one by chance alone.
RHAT_LIMIT = 1.05
ESS_LIMIT = 100.0
#: The chi-square per sample may be this far from 1, or five of its standard deviations if more.
CHISQ_TOLERANCE = 0.2
#: A bin is prior-limited when its 95% limit is over this share of its upper bound.
PRIOR_LIMITED_SHARE = 0.01
#: Reflections are a few per cent, so a gain that is this uncertain, in rms, measures none.
GAIN_STD_LIMIT = 0.03


def judge(posterior: Posterior) -> dict[str, str]:
    """Return a sentence for each fault that applies, by its name."""
    row = measure_row(posterior)
    held = posterior.facts["held"]
    is_peak = posterior.facts["scheme"] == "map"
    found = {}

    ess = min(row["ess_bulk"], row["ess_tail"])
    varies = "bandpower" not in held or (row["modes"] and "systematics" not in held)
    if varies and not is_peak and np.isnan(row["rhat"]):
        found["unconverged"] = (
            f"A chain of {row['draws']} draws is too short to judge convergence. "
            "Raise sampler.draws."
        )
    elif row["rhat"] > RHAT_LIMIT or ess < ESS_LIMIT:
        found["unconverged"] = (
            f"The chains have not converged: R-hat reaches {row['rhat']:.3f} (limit {RHAT_LIMIT}) "
            f"and the least ESS is {ess:.0f} (limit {ESS_LIMIT:.0f}). Raise sampler.draws."
        )

    chisq = row["chisq"]
    tolerance = max(CHISQ_TOLERANCE, 5 / np.sqrt(np.count_nonzero(posterior.weights)))
    if not chisq <= 1 + tolerance:
        found["poor_fit"] = (
            f"Poor fit: the chi-square per sample is {chisq:.3g}, not 1. The noise is set too low, "
            "or the model lacks foreground modes or systematics (try `hydra-mpi scan`)."
        )
    # A best fit absorbs part of the noise, so its chi-square is rightly under 1.
    elif chisq < 1 - tolerance and not is_peak and "sky" not in held:
        found["poor_fit"] = (
            f"Poor fit: the chi-square per sample is {chisq:.3g}, not 1. The noise is set too "
            "high, which hides signal. Check noise.variance."
        )

    if row["prior_limited"]:
        found["prior_limited"] = (
            f"{row['prior_limited']} of the {row['delays'] - row['foreground_dominated']} delays "
            "outside the foregrounds are prior-limited: their 95% limit is over "
            f"{PRIOR_LIMITED_SHARE:.0%} of the prior's upper bound. See if eor.bounds moves them."
        )

    if row["modes"] and (spread := np.sqrt(np.mean(posterior.gain_std**2))) > GAIN_STD_LIMIT:
        found["loose_gain"] = (
            f"The data hardly constrain the gain: it is uncertain by {spread:.0%}, which weakens "
            "the limits and spoils data divided by it. List fewer or narrower systematics, lower "
            "systematics.prior_std, or use a wider band or more LST."
        )
    return found
