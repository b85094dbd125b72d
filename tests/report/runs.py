"""Gathered runs, written straight from posteriors in memory."""

from hydra_mpi.checks.baseline import failed_checks, judge
from hydra_mpi.notices import from_version_1
from hydra_mpi.results import Posterior
from hydra_mpi.results.baseline.file import PosteriorWriter
from tests.plots import making


def altered(posterior, key, *, chisq=1.0, rhat=1.0, warnings=(), notices=(), length_m=14.6):
    """Return a copy under another key, converged and well fitted unless it is told otherwise."""
    arrays = dict(posterior._arrays)
    arrays["chisq"] = 0 * arrays["chisq"] + chisq
    arrays["record/uvw_m"] = length_m * arrays["record/uvw_m"] / 14.6
    for prefix in ("", "systematics_"):
        for name, value in (("rhat", rhat), ("ess_bulk", 500), ("ess_tail", 500)):
            arrays[prefix + name] = 0 * arrays[prefix + name] + value
    facts = posterior._facts | {"record": posterior.facts | {"key": list(key)}}
    return Posterior(arrays, facts, [*judge(Posterior(arrays, facts)), *said(warnings, notices)])


def said(warnings, notices):
    marked = [(text, True) for text in warnings] + [(text, False) for text in notices]
    return [from_version_1(*one) for one in marked]


def write_run(folder, posteriors, *, problems=lambda writer: None, facts=None, **sections):
    folder.mkdir(parents=True, exist_ok=True)
    facts = {"code_version": "1", "seed": 1, "inputs": [], "notices": []} | (facts or {})
    with PosteriorWriter(folder / "posterior.h5", facts, making.configured(**sections)) as writer:
        for posterior in posteriors:
            writer.add(posterior, failed_checks(posterior))
        problems(writer)
    return folder
