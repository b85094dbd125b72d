"""`plan`: what a run will cost, from its metadata and trials of a few baselines."""

import math
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hydra_mpi.commands.run.assess import WIDE_CHANNELS, Assessment, assess_all
from hydra_mpi.commands.run.gathering import nothing_usable
from hydra_mpi.commands.run.trial import Trial, run_trial
from hydra_mpi.config import Config
from hydra_mpi.data import Catalog, Key, survey
from hydra_mpi.errors import UnusableBaseline
from hydra_mpi.parallel import World
from hydra_mpi.sampler import one_thread
from hydra_mpi.workflow.loading import load_config
from hydra_mpi.workflow.plan import AIMED_S, makespan, peak_memory, sbatch_lines, table_lines
from hydra_mpi.workflow.words import counted, duration, size

#: The baselines that are tried, and the time after which no other is begun.
TRIALS = 5
TRIALS_S = 20.0
#: Quick trials go on for this long, since a core's speed changes from second to second.
LEAST_S = 4.0


def make_plan(
    sources: Sequence[str],
    output: Path | None,
    overrides: Sequence[str],
    ranks: int | None,
    started: float,
) -> dict[str, Any]:
    """Return what `plan --json` prints. The process `started` at that monotonic time."""
    config, notices = load_config(sources, output, overrides)
    config = config.seeded()
    settings = config.sampler
    with one_thread():
        catalog = survey(config)
        surveyed = time.monotonic()
        assessments, skipped = assess_all(World(), catalog, catalog.keys, config)
        assess_s = time.monotonic() - surveyed
        trials = _try_some(catalog, config, assessments, skipped)

    tried = [assessments[key] for key in trials]
    every = [one for key, one in assessments.items() if key not in skipped]

    def scaled(measure: str, by: str) -> Any:
        """Carry a measurement to every baseline, in proportion to what metadata predict."""
        known = np.array([getattr(one, by) for one in tried], float)
        ratios = np.array([getattr(one, measure) for one in trials.values()]) / known
        points = np.unique(known)
        wanted = np.array([getattr(one, by) for one in every], float)
        return wanted * np.interp(wanted, points, [ratios[known == x].mean() for x in points])

    chain_s = (
        scaled("chain_s", "flops")
        + settings.burn_in * scaled("burn_in_iteration_s", "flops")
        + settings.draws * scaled("draw_s", "flops")
    )
    tasks = len(every) * settings.chains
    model_s, summary_s = scaled("model_s", "record_bytes"), scaled("summary_s", "channels")
    write_s = float(scaled("write_s", "checkpoint_bytes").sum())
    sampling_s = float(settings.chains * chain_s.sum() + model_s.sum())
    ranks = ranks or min(tasks, max(settings.chains, math.ceil(sampling_s / AIMED_S)))
    gather_s = max((summary_s.sum() + write_s) / ranks, summary_s.max(), write_s)
    start_s = surveyed - started + assess_s / ranks + sum(t.warm_up_s for t in trials.values())
    lengths = np.repeat(chain_s + model_s / settings.chains, settings.chains)
    seconds = float(start_s + makespan(lengths.tolist(), ranks) + gather_s)

    draws = settings.chains * scaled("draws_bytes", "draws_bytes")
    twice = (chain_s > config.output.checkpoint_seconds) | settings.has_targets
    checkpoints = settings.chains * (1 + twice) * scaled("checkpoint_bytes", "checkpoint_bytes")
    # Each rank that samples a baseline stores its record.
    records = scaled("record_bytes", "record_bytes") * min(
        settings.chains, max(1, ranks / len(every))
    )
    store_bytes = round((draws + checkpoints + records).sum())
    posterior_bytes = round((draws + scaled("posterior_bytes", "checkpoint_bytes")).sum())

    untried = max(one.memory_bytes for one in every) - max(one.memory_bytes for one in tried)
    # The gather holds a baseline's draws as read, as stacked, and on their way to rank 0.
    memory = round(peak_memory() + untried + 3 * draws.max() + 1000 * tasks)
    notices = [*notices, *catalog.notices]
    if settings.has_targets:
        notices.append(
            "These are the figures at sampler.draws. Baselines that meet the targets stop sooner."
        )
    if (channels := max(one.channels for one in every)) > WIDE_CHANNELS:
        notices.append(
            f"The band has {channels} channels. A narrower "
            "band is much quicker: choose one with data.freq_MHz."
        )
    return {
        "baselines": len(every),
        "baselines_skipped": len(skipped),
        "baselines_tried": len(trials),
        "chains": settings.chains,
        "tasks": tasks,
        "ranks": ranks,
        "iteration_seconds": float(scaled("draw_s", "flops").mean()),
        "task_seconds": float(lengths.mean()),
        "core_hours": float(sampling_s + summary_s.sum() + write_s) / 3600,
        "startup_seconds": start_s,
        "gather_seconds": float(gather_s),
        "seconds": seconds,
        "memory_bytes": memory,
        "disk_bytes": store_bytes + posterior_bytes,
        "store_bytes": store_bytes,
        "posterior_bytes": posterior_bytes,
        "sbatch": sbatch_lines(ranks, memory, seconds),
        "notices": notices,
    }


def plan_lines(plan: dict[str, Any]) -> list[str]:
    skipped = f", and {plan['baselines_skipped']:,} to skip" if plan["baselines_skipped"] else ""
    rows = {
        "Tasks": f"{plan['tasks']:,} ({counted(plan['chains'], 'chain')} of each of "
        f"{counted(plan['baselines'], 'baseline')}{skipped})",
        "One task": f"{duration(plan['task_seconds'])}, at {1000 * plan['iteration_seconds']:,.1f} "
        f"ms an iteration (timed here on {counted(plan['baselines_tried'], 'baseline')})",
    }
    stages = (
        f"{duration(plan['startup_seconds'])} to start and {duration(plan['gather_seconds'])} to "
        "gather"
    )
    disk = (
        f"{size(plan['disk_bytes'])} ({size(plan['store_bytes'])} of draws and checkpoints, "
        f"{size(plan['posterior_bytes'])} of posterior.h5)"
    )
    return table_lines(plan, rows, stages, disk)


def _try_some(
    catalog: Catalog, config: Config, assessments: dict[Key, Assessment], skipped: dict[Key, str]
) -> dict[Key, Trial]:
    """Try baselines spread over the range of cost. Those found unusable join `skipped`."""
    left = sorted(assessments, key=lambda key: -assessments[key].flops)
    trials: dict[Key, Trial] = {}
    start = time.monotonic()
    while left:
        spent = time.monotonic() - start - sum(one.warm_up_s for one in trials.values())
        if trials and spent > (TRIALS_S if len(trials) < TRIALS else LEAST_S):
            break
        # The most expensive, the cheapest, then steps of the golden ratio, which fill in evenly.
        place = len(trials) if len(trials) < 2 else (len(trials) - 1) * 0.618 % 1
        key = left.pop(round(place * (len(left) - 1)))
        try:
            with tempfile.TemporaryDirectory(prefix="hydra-mpi-plan-") as scratch:
                trials[key] = run_trial(catalog, key, config, Path(scratch), cold=not trials)
        except UnusableBaseline as reason:
            skipped[key] = str(reason)
    if not trials:
        raise nothing_usable(skipped)
    return trials
