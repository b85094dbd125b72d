"""Records and chains with known statistics, made without the sampler."""

import resource
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from scipy.signal import lfilter

from hydra_mpi.checks.baseline import failed_checks, judged
from hydra_mpi.config.values import validate
from hydra_mpi.data import Baseline, Key
from hydra_mpi.notices import Notice
from hydra_mpi.results import ChainDraws, open_run
from hydra_mpi.results.baseline.file import PosteriorWriter
from hydra_mpi.results.baseline.summarise import summarise
from hydra_mpi.search.modelling import build_model

TIMES, CHANNELS = 40, 8
FIELDS = ("eor", "foreground", "sky", "gain")
RUN_FACTS = {"code_version": "0.1.0", "seed": 1, "inputs": [], "notices": []}


def configure(**sections):
    defaults = {
        "foregrounds": {"basis": "legendre", "modes": 1},
        "eor": {"time_model": "independent", "bounds": [1e-6, 1e6]},
        "systematics": {"modes": [[2, 0]]},
        "sampler": {"seed": 1},
    }
    return validate(defaults | sections)


def noise(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def autoregressive(rng, shape, memory):
    """Unit-variance series along axis 1, with correlation time (1 + memory) / (1 - memory)."""
    padded = rng.normal(size=(shape[0], shape[1] + 500, *shape[2:]))
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], padded, axis=1)[:, 500:]


def make_record(config=None, notices=(), **layout):
    described = {
        "key": Key(0, 1, "pI"),
        "freq_Hz": 150e6 + 1e5 * (np.arange(CHANNELS) - (CHANNELS - 1) / 2),
        "time_s": 10.0 * np.arange(TIMES),
        "uvw_m": np.array([12.0, 9.0, 0.0]),
        "dish_diameter_m": 14.0,
        "vis_units": "Jy",
    } | layout
    shape = len(described["time_s"]), len(described["freq_Hz"])
    vis = noise(np.random.default_rng(0), *shape)
    baseline = Baseline(vis=vis, weights=np.ones(shape), **described)
    notices = tuple(Notice.from_text(one) if isinstance(one, str) else one for one in notices)
    return replace(build_model(baseline, config or configure()).record, notices=notices)


def make_chain(record, length=200, seed=0, level=1.0, chisq=1.0, fields=None, fields_every=0):
    """A chain of independent draws. `fields` are the (draw, time, channel) draws to average."""
    rng = np.random.default_rng(seed)
    shape = record.arrays["vis"].shape
    draws = {
        "bandpower": level * rng.lognormal(0, 0.3, (length, shape[1])),
        "systematics": noise(rng, length, len(record.arrays["mode_delay_ns"])),
        "chisq": np.full(length, chisq),
        "log_posterior": rng.normal(size=length),
    }
    if fields_every:
        kept = len(range(0, length, fields_every))
        draws["eor"] = noise(rng, kept, *shape)
        draws["foreground_amplitudes"] = noise(rng, kept, shape[0], 1)
    fields = np.ones((1, *shape), complex) if fields is None else fields
    snapshot = {"moments_count": length, "accepted": length // 2, "proposed": length}
    for field in FIELDS:
        snapshot[f"moments_{field}_mean"] = fields.mean(axis=0)
        snapshot[f"moments_{field}_m2"] = len(fields) * fields.var(axis=0)
    return ChainDraws(draws, {name: np.array(value) for name, value in snapshot.items()})


def make_posterior(config=None, notices=(), layout=None, seed=0, **chain):
    config = config or configure()
    record = make_record(config, notices, **(layout or {}))
    chain["fields_every"] = config.output.fields_every
    chains = [make_chain(record, seed=(seed, index), **chain) for index in range(2)]
    return judged(summarise(record, chains, config))


def write_run(folder, posteriors, config=None, skipped=(), notices=()):
    folder.mkdir(exist_ok=True)
    facts = RUN_FACTS | {"notices": list(notices)}
    with PosteriorWriter(folder / "posterior.h5", facts, config or configure()) as writer:
        for posterior in posteriors:
            writer.add(posterior, failed_checks(posterior))
        for key, reason in skipped:
            writer.skip(key, reason)
    return open_run(folder)


@contextmanager
def files_limited_to(size):
    """Writes past this many bytes fail, as on a full disk."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
