"""Whether the array's spectrum loses signal: add a sky of known power to the real HERA nights."""

import argparse
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from benchmarks.redundant import Member, Survey, spectrum_of
from benchmarks.reference import reference
from benchmarks.timing import Row, show
from hydra_mpi.config.values import validate
from hydra_mpi.data.nights import survey_nights
from hydra_mpi.data.redundancy import redundant_groups
from hydra_mpi.model.kernel import SIDEREAL_RATE_RAD_S
from hydra_mpi.sampler import one_thread
from hydra_mpi.simulate.eor import physical_eor
from hydra_mpi.simulate.instrument import Instrument

EDGES_NS = np.linspace(400, 5093.3, 12).tolist()
#: The bins beyond the cross-talk and its neighbours.
CLEAN = slice(3, None)
SETTINGS = {"spectrum": {"delay_edges_ns": EDGES_NS}, "sampler": {"chains": 1, "draws": 32}}


def real_nights() -> list[Member]:
    files = [reference(f"hera/nights-{half}.uvh5") for half in ("even", "odd")]
    nights = survey_nights(validate({"data": {"files": files, "freq_MHz": [158.5, 167.9]}}))
    return [
        Member(night, catalog.load(key))
        for night, catalog in enumerate(nights.catalogs.values())
        for key in catalog.keys
    ]


def sky_for(members: list[Member], rng: np.random.Generator) -> list[np.ndarray]:
    """Return each member's visibilities of one sky of unit band power, through a dish's beam."""
    vectors_m = np.array([member.baseline.uvw_m for member in members])
    groups, first = redundant_groups(vectors_m, 1.0), members[0].baseline
    settings = Survey().settings()
    time_s = (first.lst_rad - first.lst_rad[0]) / SIDEREAL_RATE_RAD_S
    instrument = replace(Instrument.of(settings), freq_Hz=first.freq_Hz, time_s=time_s)
    typical_m = np.array([vectors_m[rows[0]] * [1, 1, 0] for rows in groups])
    skies = physical_eor(settings.eor, instrument, typical_m, rng)[0]
    own = {
        row: sky if vectors_m[row] @ vector_m > 0 else sky.conj()
        for rows, vector_m, sky in zip(groups, typical_m, skies, strict=True)
        for row in rows
    }
    return [own[row] for row in range(len(members))]


def measure(skies: int = 10) -> Iterator[Row]:
    members = real_nights()
    with one_thread():
        plain = spectrum_of(members, **SETTINGS)
        error = np.median(plain.noise_bandpower[CLEAN])
        recovered = {ratio: [] for ratio in (3, 30, 300)}
        for seed in range(skies):
            sky = sky_for(members, np.random.default_rng(seed))
            for ratio, found in recovered.items():
                amplitude = np.sqrt(ratio * error)
                added = [
                    member.with_vis(member.baseline.vis + amplitude * own)
                    for member, own in zip(members, sky, strict=True)
                ]
                gain = spectrum_of(added, **SETTINGS).estimate - plain.estimate
                found.append(gain[CLEAN] / amplitude**2)
    for ratio, found in recovered.items():
        mean, scatter = np.mean(found), np.std(found) / np.sqrt(np.size(found))
        met = abs(mean - 1) < max(0.1, scatter)
        work = f"Power recovered, at {ratio} times the error"
        yield Row(work, f"{mean:.3f} ± {scatter:.3f}", "0.9 to 1.1", met)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--skies", type=int, default=10)
    show(measure(parser.parse_args().skies))
