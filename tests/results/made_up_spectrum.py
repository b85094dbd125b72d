"""A spectrum with one bin of each kind, made without any data."""

from dataclasses import replace

import numpy as np
from astropy.cosmology import Planck18

from hydra_mpi.array.solve.result import ArraySpectrum, Contribution, Draws, GroupEstimate
from hydra_mpi.checks.spectrum import judged
from hydra_mpi.config.values import validate
from hydra_mpi.data.baseline import Key, Layout
from hydra_mpi.results.spectrum.assembly import assemble_spectrum
from hydra_mpi.results.spectrum.file import write_spectrum
from hydra_mpi.results.spectrum.observed import Member, Observed, ObservedGroup

FOREGROUND, NEGATIVE, SUSPECT, DETECTED, PLAIN = range(5)
EDGES_NS = np.array([0.0, 500, 1000, 1500, 2000, 2500])
ESTIMATE = np.array([7e4, -0.004, 5.0, 0.3, 0.002])
ERROR = np.array([1e3, 0.005, 0.4, 0.03, 0.004])
FREQ_HZ = 150e6 + 2e5 * np.arange(32)
LENGTHS_M = (14.6, 29.2)


def k_at(delay_ns, cosmology=Planck18, length_m=14.6):
    z = 1420405751.768 / FREQ_HZ.mean() - 1
    along = 2e-9 * np.pi * 1420405751.768 * cosmology.efunc(z) / (2997.92458 * (1 + z) ** 2)
    distance = cosmology.comoving_transverse_distance(z).value * cosmology.h
    return np.hypot(along * delay_ns, 2 * np.pi * length_m * FREQ_HZ.mean() / (2.998e8 * distance))


def result(**changes):
    rng = np.random.default_rng(0)
    centres_ns, fine_ns = EDGES_NS[1:] - 250, np.linspace(0, 2500, 21)
    correlation = np.eye(5) - 0.2 * (np.eye(5, k=1) + np.eye(5, k=-1))
    marked = np.eye(5, dtype=bool)
    own = tuple(GroupEstimate(ESTIMATE + n * ERROR, 2**0.5 * ERROR, EDGES_NS) for n in (1, -1))
    made = ArraySpectrum(
        binned_in="delay",
        edges=EDGES_NS,
        k=k_at(centres_ns),
        delay_ns=centres_ns,
        estimate=ESTIMATE,
        covariance=correlation * np.outer(ERROR, ERROR),
        noise_bandpower=np.full(5, 0.004),
        noise_ratio=np.ones(5),
        draws=Draws(abs(ESTIMATE + ERROR * rng.standard_normal((2, 300, 5))), 0.01, 20, None),
        window=np.repeat(np.eye(5), 4, axis=1) / 4,
        window_edges=fine_ns,
        window_k=k_at(fine_ns[1:] - 62.5),
        nulls={"nights": np.array([0.1, -1, 9.5, 0.4, 1]), "times": np.zeros(5)},
        disagreement=np.array([0.2, 0.1, 1, -0.5, 0]),
        threshold=3.5,
        suspect=marked[SUSPECT],
        contributions=(Contribution(SUSPECT, "0-1-xx@2459861", 0.8),),
        foreground_dominated=marked[FOREGROUND],
        detected=marked[FOREGROUND] | marked[SUSPECT] | marked[DETECTED],
        groups=own,
        sidelobes=True,
        unmeasured_noise=0.0,
    )
    return replace(made, **changes)


def observed(vis_units="Jy", **changes):
    layout = Layout(
        key=Key(0, 1, "xx"),
        freq_Hz=FREQ_HZ,
        time_s=np.arange(4.0),
        latitude_deg=-30.7,
        dish_diameter_m=14.0,
        vis_units=vis_units,
        pol_number=-5,
    )
    groups = tuple(
        ObservedGroup(
            np.array([length_m, 0, 0]),
            "xx",
            tuple(Member(f"0-{n}-xx@{jd}", Key(0, n, "xx"), jd) for jd in (2459861, 2459862)),
        )
        for n, length_m in enumerate(LENGTHS_M, 1)
    )
    return Observed(layout=layout, groups=groups, lst_hours=(23.5, 0.5), **changes)


def write(folder, made=None, seen=None, settings=None, origin="", **options):
    config = validate(settings or {})
    path = folder / "spectrum.h5"
    made = made or result()
    bare = assemble_spectrum(path, made, seen or observed(), config)
    return write_spectrum(judged(bare, made, **options), origin)
