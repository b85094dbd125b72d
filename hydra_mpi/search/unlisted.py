"""The look that both commands take for a reflection or cross-talk that a model lacks."""

from hydra_mpi.data.baseline import Key
from hydra_mpi.fitting.preparation import Preparation
from hydra_mpi.model.model import Record
from hydra_mpi.notices import Notice, Severity
from hydra_mpi.search.features import Feature, find_features
from hydra_mpi.search.listed import fit_listed
from hydra_mpi.search.proposal import one_line, propose

UNLISTED = Notice(
    "unlisted_systematic",
    Severity.TOO_HIGH,
    "The data hold {ratio:,.0f} times the power that noise and a smooth sky give: the model lacks "
    "{what}. The band powers take that for signal.",
    "Add `systematics: {line}` to the config.",
)
CAUSES = {
    "reflection": "a reflection",
    "crosstalk": "cross-talk",
    "either": "a reflection or cross-talk (these data cannot tell which)",
}


def unlisted_record(preparation: Preparation, false_alarm: float) -> Record:
    """Return one notice for all that the model lacks, and the fact that it was looked for.

    `false_alarm` is the chance of a notice on a baseline whose model lacks nothing.
    """
    baseline, crosstalk = preparation.baseline, preparation.crosstalk()[0]
    leftover, listed = fit_listed(
        baseline, preparation.foregrounds, preparation.systematics, crosstalk
    )
    found = find_features(leftover, false_alarm, listed)
    if found is None:
        return Record()
    features = [one for one in found if one.cause != "sky"]
    notices = (_notice(features, baseline.key),) if features else ()
    return Record(facts={"unlisted": [one.delay_ns for one in features]}, notices=notices)


def _notice(features: list[Feature], key: Key) -> Notice:
    places: dict[str, list[str]] = {}
    for one in features:
        places.setdefault(_named(one), []).append(f"{one.delay_ns:.0f}")
    first, settings = features[0], propose([], key, features)
    return UNLISTED(
        what=", and ".join(f"{name} near {' and '.join(each)} ns" for name, each in places.items()),
        ratio=float(f"{first.significance**2:.2g}"),
        line=one_line(settings.model_dump(mode="json", exclude_defaults=True)),
        delay_ns=first.delay_ns,
        low_ns=first.low_ns,
        high_ns=first.high_ns,
        significance=first.significance,
    )


def _named(feature: Feature) -> str:
    if feature.steady or feature.additive:
        return CAUSES[feature.cause]
    return "a gain ripple that changes in time"
