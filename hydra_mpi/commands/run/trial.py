"""A short trial of one baseline, through the real sampler, store and gather."""

import time
from collections import deque
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import numpy as np

from hydra_mpi.checks.baseline import failed_checks, judged
from hydra_mpi.config import Config
from hydra_mpi.data import Catalog, Key
from hydra_mpi.model import Model
from hydra_mpi.model.saving import save_model
from hydra_mpi.numerics import Arrays
from hydra_mpi.results import ChainDraws
from hydra_mpi.results.baseline.file import PosteriorWriter
from hydra_mpi.results.baseline.summarise import summarise
from hydra_mpi.sampler import Chain
from hydra_mpi.search.modelling import build_model
from hydra_mpi.store.stores import Demand, Store
from hydra_mpi.store.writer import ChainWriter, write_record

#: Each of burn-in and sampling is timed for about this long, or for this many iterations.
SECONDS = 0.5
ITERATIONS = 200
#: The gather is timed on at most this many draws in all.
GATHERED_DRAWS = 4000


class Trial(NamedTuple):
    #: Seconds that only a process's first baseline pays, for imports and compiled code.
    warm_up_s: float
    #: Once a baseline: reading it and building its model, summarising it, and writing that.
    model_s: float
    summary_s: float
    write_s: float
    #: Once a chain: starting it and its last checkpoint.
    chain_s: float
    burn_in_iteration_s: float
    draw_s: float
    record_bytes: int
    checkpoint_bytes: int
    #: All of one chain's draws.
    draws_bytes: int
    #: What posterior.h5 holds of the baseline besides its draws.
    posterior_bytes: int


def run_trial(catalog: Catalog, key: Key, config: Config, scratch: Path, cold: bool) -> Trial:
    """A `cold` process does each step twice, and times the second."""
    settings = config.sampler
    every = config.output.fields_every
    start = time.perf_counter()
    if cold:
        model = build_model(catalog.load(key), config)
        chain = Chain(model, config.changed("sampler", burn_in=0), 0)
        draws = [chain.advance() or {}]
        _time_gather(model, chain.snapshot(), draws, config, 20, scratch)
    warm = time.perf_counter()
    model = build_model(catalog.load(key), config)
    built = time.perf_counter()
    chain = Chain(model, config, 0)
    begun = time.perf_counter()
    burn_in_s = _time_iterations(chain, settings.burn_in)[0]

    # Draws cost less once burn-in has tuned the moves, so a short burn-in is finished first.
    if chain.iteration < settings.burn_in:
        short = min(chain.iteration, 10)
        chain = Chain(model, config.changed("sampler", burn_in=short), 0)
        for _ in range(short):
            chain.advance()
    draw_s, draws = _time_iterations(chain, settings.draws)

    store = Store(scratch, 0, Demand(1, 0, 0, 1))
    record_at = write_record(store, save_model(model))
    writer = ChainWriter(store, key, 0, record_at, None, deque())
    saving = time.perf_counter()
    writer.commit(chain.snapshot(), chain.iteration, chain.kept, 0)
    chain_s = begun - built + time.perf_counter() - saving
    checkpoint_bytes = store.lane(0).used - record_at.length
    store.close()

    row = sum(values.nbytes for name, values in draws[0].items() if values.ndim < 2)
    fields = sum(values.nbytes for values in draws[0].values()) - row
    length = min(settings.draws, max(20, GATHERED_DRAWS // settings.chains))
    summary_s, write_s, posterior_bytes = _time_gather(
        model, chain.snapshot(), draws, config, length, scratch
    )
    return Trial(
        warm_up_s=max(0, warm - start - (begun - warm) - draw_s),
        model_s=built - warm,
        summary_s=summary_s * settings.draws / length,
        write_s=write_s,
        chain_s=chain_s,
        burn_in_iteration_s=burn_in_s,
        draw_s=draw_s,
        record_bytes=record_at.length,
        checkpoint_bytes=checkpoint_bytes,
        draws_bytes=settings.draws * row + (-(-settings.draws // every) * fields if every else 0),
        posterior_bytes=posterior_bytes - settings.chains * length * row,
    )


def _time_iterations(chain: Chain, most: int) -> tuple[float, list[Arrays]]:
    """Return the usual time of an iteration, and the draws, of which the first has any fields."""
    times: list[float] = []
    draws: list[Arrays] = []
    while len(times) < min(most, ITERATIONS) and sum(times) < SECONDS * (
        4 if len(times) < 3 else 1
    ):
        start = time.perf_counter()
        draw = chain.advance()
        times.append(time.perf_counter() - start)
        if draw is not None:
            draws.append({n: v for n, v in draw.items() if v.ndim < 2 or not draws})
    # The first iteration also factorises what later ones inherit.
    return fmean(times[1:] or times or [0.0]), draws


def _time_gather(
    model: Model, snapshot: Arrays, draws: list[Arrays], config: Config, length: int, scratch: Path
) -> tuple[float, float, int]:
    """Summarise and write chains of `length` made up from the draws. Return the times and size."""
    rng = np.random.default_rng(0)
    stacked = {n: np.stack([draw[n] for draw in draws]) for n, v in draws[0].items() if v.ndim < 2}

    def made_up() -> ChainDraws:
        picks, jitter = rng.integers(len(draws), size=length), rng.uniform(0.99, 1.01, length)
        return ChainDraws({n: (v[picks].T * jitter).T for n, v in stacked.items()}, snapshot)

    chains = [made_up() for _ in range(config.sampler.chains)]
    config = config.changed("output", fields_every=0)
    start = time.perf_counter()
    posterior = judged(summarise(model.record, chains, config))
    summarised = time.perf_counter()
    path = scratch / "posterior.h5"
    with PosteriorWriter(path, {}, config):
        pass
    empty = path.stat().st_size
    with PosteriorWriter(path, {}, config) as writer:
        writing = time.perf_counter()
        writer.add(posterior, failed_checks(posterior))
        written = time.perf_counter()
    return summarised - start, written - writing, path.stat().st_size - empty
