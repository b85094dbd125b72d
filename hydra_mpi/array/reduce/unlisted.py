"""The look for a reflection or cross-talk that a member's model lacks."""

from hydra_mpi.fitting.preparation import Preparation
from hydra_mpi.notices import Notice
from hydra_mpi.search.unlisted import unlisted_record

#: One member's false alarm warns of the whole spectrum, so `systematics.search.false_alarm` is
#: shared among this many, which is about one night of HERA. The number is fixed so that a member's
#: stored warnings hold when nights are added, and the bar rises only with its logarithm.
SHARED_AMONG = 100_000


def unlisted_notices(preparation: Preparation) -> tuple[Notice, ...]:
    """Look as `run` does, against a higher bar. This changes no sum, so once is enough."""
    false_alarm = preparation.settings.search.false_alarm / SHARED_AMONG
    return unlisted_record(preparation, false_alarm).notices
