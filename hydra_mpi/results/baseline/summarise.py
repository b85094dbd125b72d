"""A baseline's chains to its posterior."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hydra_mpi.config import Config
from hydra_mpi.errors import UnusableBaseline
from hydra_mpi.model.model import Record
from hydra_mpi.notices import Notice, Severity
from hydra_mpi.numerics import Arrays
from hydra_mpi.parameters import FIT_STATISTICS, parameters_in
from hydra_mpi.results.baseline.chains import ChainDraws, pool_moments, stack, usable_chains
from hydra_mpi.results.baseline.posterior import RECORD, Posterior, PosteriorFacts
from hydra_mpi.results.baseline.reflections import fit_reflections
from hydra_mpi.results.diagnostics import diagnose_parameter
from hydra_mpi.results.units import convert

LEVELS = (0.025, 0.05, 0.16, 0.5, 0.84, 0.95, 0.975)
FIELDS = ("eor", "foreground", "sky", "gain")
UNEQUAL = Notice(
    "unequal_chains",
    Severity.NOTE,
    "The chains differ in length, up to {longest} draws: the posterior holds the first {length} "
    "draws of {used} of the {chains}.",
)


def summarise(record: Record, chains: list[ChainDraws], config: Config) -> Posterior:
    """Pool the chains of one baseline. At least one of them must have a draw.

    The result is yet to be judged, by `checks.baseline.judged`.
    """
    # Its compiled algebra is slow to import, and readers of a posterior do without it.
    from hydra_mpi.results.baseline.sensitivity import measure_sensitivity

    used, length = usable_chains(chains)
    if not used:
        raise UnusableBaseline("no chain has a draw yet")

    arrays = {RECORD + name: np.asarray(values) for name, values in record.arrays.items()}
    for name in (*(one.name for one in parameters_in(used[0].draws)), *FIT_STATISTICS):
        arrays[name] = stack(used, name, length)
    arrays |= _whole_fields(record, used, length, config.output.fields_every)
    for field in FIELDS:
        arrays[f"{field}_mean"], arrays[f"{field}_std"] = pool_moments(used, field)
    arrays |= measure_sensitivity(record, arrays)
    arrays |= _statistics(record, arrays)

    proposed = sum(int(chain.snapshot["proposed"]) for chain in used)
    accepted = sum(int(chain.snapshot["accepted"]) for chain in used)
    summary: PosteriorFacts = {
        "record": record.facts,
        "seed": config.sampler.seed,
        "reflections": fit_reflections(record, arrays["systematics"]),
        "acceptance": accepted / proposed if proposed else None,
        "units": convert(record, config.cosmology, config.beam),
    }
    notices = list(record.notices)
    longest = max(chain.length for chain in chains)
    if len(used) < len(chains) or length < longest:
        notices.append(UNEQUAL(longest=longest, length=length, used=len(used), chains=len(chains)))
    return Posterior(arrays, summary, notices)


def _statistics(record: Record, draws: Arrays) -> Arrays:
    found: Arrays = {"quantile_levels": np.array(LEVELS)}
    for parameter in parameters_in(draws):
        values = draws[parameter.name]
        found[parameter.statistic("quantiles")] = _quantiles(values)
        for name, statistic in diagnose_parameter(record, parameter, values)._asdict().items():
            found[parameter.statistic(name)] = statistic
    return found


def _quantiles(draws: NDArray[Any]) -> NDArray[Any]:
    if np.iscomplexobj(draws):
        return _quantiles(draws.real) + 1j * _quantiles(draws.imag)
    pooled = np.concatenate(np.atleast_3d(draws))
    if len(pooled) == 1:
        # One point is no interval, and must not pass for an upper limit.
        return np.where(np.equal(LEVELS, 0.5)[:, None], pooled, np.nan)
    return np.quantile(pooled, LEVELS, axis=0)


def _whole_fields(record: Record, chains: list[ChainDraws], length: int, every: int) -> Arrays:
    kept = np.arange(0, length, every) if every else np.arange(0)
    times, channels = record.arrays["vis"].shape
    widths = {"eor": channels, "foreground_amplitudes": record.arrays["foreground_basis"].shape[1]}
    fields: Arrays = {"field_draws": kept}
    for name, width in widths.items():
        empty = np.empty((len(chains), 0, times, width), complex)
        fields[name] = stack(chains, name, len(kept)) if every else empty
    return fields
