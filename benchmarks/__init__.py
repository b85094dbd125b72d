"""Benchmarks: `python -m benchmarks --help`. Each named module has a `measure`."""

TIMINGS = [
    "sampler",
    "speed",
    "planning",
    "growth",
    "systematics",
    "reading",
    "ranks",
    "array",
    "spectrum_speed",
    "spectrum_ranks",
    "coupling_speed",
]
#: Of accuracy. Most take many minutes.
STUDIES = [
    "spectrum_coverage",
    "spectrum_loss",
    "spectrum_fftvis",
    "hera_pspec",
    "low_k",
    "hera_sim_coupling",
    "coupling_mock",
    "coupling_loss",
    "coupling_coverage",
    "coupling_models",
    "coupling_hera",
    "coupling_real",
    "coverage",
    "priors",
    "segments",
    "bins",
    "bounds",
    "unlisted",
]
