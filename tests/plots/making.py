"""Small real posteriors, sampled in memory, with their truths."""

from dataclasses import replace
from functools import cache

import numpy as np

from hydra_mpi.checks.baseline import judged
from hydra_mpi.config.values import validate
from hydra_mpi.results import ChainDraws
from hydra_mpi.results.baseline.summarise import summarise
from hydra_mpi.sampler import Chain
from hydra_mpi.search.modelling import build_model
from hydra_mpi.simulate import SimulationSettings, make_baselines

MODES = [[5, 0], [6, 2]]
AMPLITUDES = [[0.3, 0.4], [-0.2, 0.1]]
SIMULATION = {
    "array": {"antennas": 2},
    "band": {"channels": 20, "spacing_kHz": 250},
    "times": {"count": 16},
    "eor": {"sky": "independent"},
    "foregrounds": {"sources": 100},
    "systematics": {
        "reflections": [],
        "modes": [{"index": i, "amplitude": b} for i, b in zip(MODES, AMPLITUDES, strict=True)],
    },
}
SETTINGS = {
    "eor": {"time_model": "independent"},
    "systematics": {"modes": MODES},
    "sampler": {"chains": 2, "draws": 60, "burn_in": 10, "seed": 1},
    "output": {"fields_every": 4},
}


def simulated(**sections):
    return make_baselines(SimulationSettings.model_validate(SIMULATION | sections))[0]


def configured(**sections):
    return validate(SETTINGS | sections)


def sampled(baseline, **sections):
    config = configured(**sections)
    model = build_model(baseline, config)
    chains = []
    for index in range(config.sampler.chains):
        chain, draws = Chain(model, config, index), {}
        while chain.kept < config.sampler.draws:
            for name, value in (chain.advance() or {}).items():
                draws.setdefault(name, []).append(np.copy(value))
        stacked = {name: np.array(values) for name, values in draws.items()}
        chains.append(ChainDraws(stacked, chain.snapshot()))
    return judged(summarise(model.record, chains, config))


@cache
def ordinary():
    baseline, truth = simulated()
    return sampled(baseline), truth


@cache
def peak():
    baseline, truth = simulated()
    return sampled(baseline, sampler={"scheme": "map", "seed": 1}), truth


@cache
def bare():
    """One time, no systematics, no field draws, no calibration, no LST and no truth."""
    baseline, _ = simulated(times={"count": 1}, systematics={"reflections": []})
    baseline = replace(baseline, vis_units="uncalib", lst_rad=None)
    return sampled(baseline, systematics={}, output={}), None


@cache
def untidy():
    """Forty modes, a gap, a flagged time, LST through 24 h, and units that look like mathtext."""
    baseline, truth = simulated(
        times={"count": 24}, flags={"times": [3]}, systematics={"reflections": []}
    )
    kept = np.r_[0:10, 16:24]
    time_s = baseline.time_s[kept]
    baseline = replace(
        baseline,
        key=baseline.key._replace(pol="xx"),
        vis=baseline.vis[kept],
        weights=baseline.weights[kept],
        time_s=time_s,
        time_jd=None,
        lst_rad=6.2 + 2 * np.pi * time_s / 86164.0905,
        vis_units=r"$\frac{<b>$",
    )
    fields = {name: getattr(truth, name)[kept] for name in ("eor", "foreground", "gain")}
    modes = [[delay, rate] for delay in (-8, -7, -6, -5, 5, 6, 7, 8) for rate in range(-2, 3)]
    return sampled(baseline, systematics={"modes": modes}), replace(truth, **fields)
