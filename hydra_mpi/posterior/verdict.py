"""When a posterior is not to be trusted. docs/diagnostics.md gives the reasons for each limit."""

from collections.abc import Iterator

import numpy as np

from hydra_mpi.notices import Notice, Severity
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

TOO_SHORT = Notice(
    "unconverged",
    Severity.TOO_LOW,
    "A chain of {draws} draws is too short to judge convergence.",
    "Raise sampler.draws.",
)
UNCONVERGED = Notice(
    "unconverged",
    Severity.TOO_LOW,
    f"The chains have not converged: R-hat reaches {{rhat:.3f}} (limit {RHAT_LIMIT}) and the "
    f"least ESS is {{ess:.0f}} (limit {ESS_LIMIT:.0f}).",
    "Raise sampler.draws.",
)
CHISQ_HIGH = Notice(
    "poor_fit",
    Severity.TOO_HIGH,
    "Poor fit: the chi-square per sample is {chisq:.3g}, not 1.",
    "The noise is set too low, or the model lacks foreground modes or systematics (try "
    "`hydra-mpi scan`).",
)
CHISQ_LOW = Notice(
    "poor_fit",
    Severity.TOO_LOW,
    CHISQ_HIGH.finding,
    "The noise is set too high, which hides signal. Check noise.variance.",
)
PRIOR_LIMITED = Notice(
    "prior_limited",
    Severity.TOO_HIGH,
    "{count} of the {delays} delays outside the foregrounds are prior-limited: their 95% limit "
    f"is over {PRIOR_LIMITED_SHARE:.0%} of the prior's upper bound.",
    "See if eor.bounds moves them.",
)
LOOSE_GAIN = Notice(
    "loose_gain",
    Severity.TOO_HIGH,
    "The data hardly constrain the gain: it is uncertain by {spread:.0%}, which weakens the "
    "limits and spoils data divided by it.",
    "List fewer or narrower systematics, lower systematics.prior_std, or use a wider band or "
    "more LST.",
)


def judge(posterior: Posterior) -> Iterator[Notice]:
    """Yield a warning for each check that the draws fail."""
    row = measure_row(posterior)
    held = posterior.facts["held"]
    is_peak = posterior.facts["scheme"] == "map"

    ess = min(row["ess_bulk"], row["ess_tail"])
    varies = "bandpower" not in held or (row["modes"] and "systematics" not in held)
    if varies and not is_peak and np.isnan(row["rhat"]):
        yield TOO_SHORT(draws=row["draws"])
    elif row["rhat"] > RHAT_LIMIT or ess < ESS_LIMIT:
        yield UNCONVERGED(rhat=row["rhat"], ess=ess)

    chisq = row["chisq"]
    tolerance = max(CHISQ_TOLERANCE, 5 / np.sqrt(np.count_nonzero(posterior.weights)))
    if not chisq <= 1 + tolerance:
        yield CHISQ_HIGH(chisq=chisq)
    # A best fit absorbs part of the noise, so its chi-square is rightly under 1.
    elif chisq < 1 - tolerance and not is_peak and "sky" not in held:
        yield CHISQ_LOW(chisq=chisq)

    if row["prior_limited"]:
        outside = row["delays"] - row["foreground_dominated"]
        yield PRIOR_LIMITED(count=row["prior_limited"], delays=outside)
    if row["modes"] and (spread := np.sqrt(np.mean(posterior.gain_std**2))) > GAIN_STD_LIMIT:
        yield LOOSE_GAIN(spread=spread)
