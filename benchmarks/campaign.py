"""Do the quotable limits hold, on random arrays that each have several faults?

    python -m benchmarks.campaign FIRST STOP FILE [--perfect | --no-eor] [--release CHECKOUT]

Each array adds a line to FILE, and the same command resumes. Seeds under 1000 are for tuning, and
those from 1000 up for results. The definition was fixed before the estimator was tuned on it, so
do not change it: another draw, size or order makes another campaign.

The sizes are judgements of what calibrated data from arrays like HERA hold, and each is given its
reason below. The analysis is told what an observer knows: how the samples were averaged, and that
a stack was in-painted. It is told of no other fault.
"""

import argparse
import json
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from benchmarks import drift
from benchmarks import imperfect as sim
from benchmarks.imperfect import Array, Fault, observe
from benchmarks.limits import FALSE_DETECTIONS, Outcome, analyse, warning_kinds
from hydra_mpi import InputError

#: All are beyond the foregrounds and the in-painting, so every bin counts, whatever its marks.
EDGES_NS = [1200, 1760, 2320, 2880, 3440, 4000]
BINS = len(EDGES_NS) - 1
INPAINTED_NS = 1000


class Case(NamedTuple):
    array: Array
    faults: list[Fault]
    sections: dict


def _between(rng: Generator, low: float, high: float) -> float:
    """Log-uniform, to three figures."""
    return float(f"{low * (high / low) ** rng.random():.3g}")


def thermal_error(array: Array) -> float:
    """Roughly a bin's error with no EoR, by counting modes. It owes nothing to the estimator."""
    one, two = (np.array(array.layout) @ [1, 1j])[list(np.triu_indices(len(array.layout), 1)),]
    pairs = np.sum(abs((two - one)[:, None] - (two - one)) < 1)
    skies = 1 + array.times * array.step_s / 1500  # The sky is new about every 25 minutes.
    delays = 2e-9 * np.ptp(EDGES_NS) / BINS * array.channels * drift.CHANNEL_HZ
    return float(np.sqrt(skies / (pairs * delays)) / (array.nights * array.times))


def _array(rng: Generator) -> Array:
    """A quarter have no redundancy, and a fifth an outrigger. A fifth have only one night.

    The EoR is 1 to 100 thermal errors. Under that no loss could make a limit fail. At the top a
    bin's error is 10 to 15%, so that a loss of 10% makes it fail several times too often.
    """
    unlike = sim.scattered(5, seed=int(rng.integers(2**32)))
    layouts = [sim.hexagon(), sim.grid(2, 3), sim.with_outrigger(), unlike]
    array = Array(
        layout=layouts[rng.choice(4, p=[0.35, 0.2, 0.2, 0.25])],
        nights=int(rng.choice([1, 2, 3], p=[0.2, 0.7, 0.1])),
        times=int(rng.integers(32, 49)),
        step_s=float(rng.choice([60, 100])),
        # Cold and bright fields, and shallow and deep integrations.
        foreground=_between(rng, 300, 3000),
    )
    return replace(array, eor=_between(rng, 1, 100) * thermal_error(array))


def _usual(rng: Generator) -> list[Fault]:
    """What every array has."""
    return [
        # Dishes are placed to a few centimetres, and a feed hangs a few centimetres off its focus.
        sim.position_errors(_between(rng, 0.01, 0.05)),
        sim.beam_widths(_between(rng, 0.005, 0.03)),
        sim.pointing_errors(_between(rng, 0.1, 1)),
        # From a good redundant calibration to a poor one against an incomplete sky.
        sim.amplitude_scatter(_between(rng, 0.02, 0.15), nightly=bool(rng.random() < 0.5)),
        sim.nightly_phases(_between(rng, 0.02, 0.3)),
        # A band is chosen for having little interference.
        sim.flagged(_between(rng, 0.005, 0.05)),
    ]


def _occasional(rng: Generator, array: Array) -> Iterator[tuple[float, Fault]]:
    """Yield each fault's chance, and the fault. Two to three of them befall a typical array."""
    bad = rng.permutation(len(array.layout)).tolist()
    # Of a real array's antennas several percent are bad, and a few of those escape flagging. At
    # most one has a wrong gain here, as it is already up to a fifth of the array.
    broken = [sim.low_gain(bad[0], _between(rng, 0.1, 0.7)), sim.dead(bad[0]), sim.flipped(bad[0])]
    yield 0.4, broken[rng.choice(3, p=[0.6, 0.25, 0.15])]
    # A failing amplifier, which a weight must not mistake for a high gain.
    yield 0.3, sim.noisy_receiver(bad[1], _between(rng, 1.3, 4))
    # Amplifiers and cables follow the temperature, and gains are smoothed over hours.
    yield 0.4, sim.gain_drift(_between(rng, 0.01, 0.08), _between(rng, 0.02, 0.2))
    # Clocks, the ionosphere, and gains that are solved in each integration.
    yield 0.25, sim.phase_jitter(_between(rng, 0.02, 0.2))
    # Averages of a few minutes are usual before a power spectrum, half of them fringe-stopped.
    yield 0.25, sim.averaged(fringe_stopped=bool(rng.random() < 0.5))
    # The form of HERA's current data, with the share of nights that its clean bands lose.
    yield 0.15, sim.stack(_between(rng, 0.02, 0.1), INPAINTED_NS)
    # A dish is under-illuminated, so its beam is wider than its diameter says.
    yield 0.25, sim.wider_beam(_between(rng, 1.03, 1.2))
    # What is left after reflections are calibrated, and gains are smoothed in frequency.
    wobble_s = _between(rng, 600, 7200) if rng.random() < 0.3 else None
    yield 0.15, sim.reflection(_between(rng, 1e-5, 2e-4), _between(rng, 1200, 3500), wobble_s)
    yield 0.1, sim.rough_antenna(bad[2], _between(rng, 1e-4, 1e-3))
    yield 0.05, sim.common_bandpass(_between(rng, 1e-5, 1e-4))
    # Too faint for a flagger that looks at single samples.
    yield 0.1, sim.interference(_between(rng, 0.1, 0.6))
    # Neighbours share some noise, and redundant calibration correlates it.
    yield 0.05, sim.correlated_noise(_between(rng, 0.01, 0.1) * int(rng.choice([-1, 1])))
    # Many archives drop the autocorrelations, and the Galaxy rises and sets.
    yield 0.15, sim.no_autos()
    yield 0.15, sim.noisy_ends(_between(rng, 1.2, 3))
    # Processing that the docs warn against, which is therefore rare.
    yield 0.03, sim.sky_calibration()


def case(seed: int, perfect: bool = False) -> Case:
    """Return a seed's array. The perfect one is the same without its faults."""
    rng = np.random.default_rng([seed, 2])
    array, sections = _array(rng), {"spectrum": {"delay_edges_ns": EDGES_NS}}
    if perfect:
        return Case(array, [], sections)
    faults = _usual(rng)
    faults += [one for chance, one in _occasional(rng, array) if rng.random() < chance]
    named, data = {one.function.__name__: one for one in faults}, {}
    if "averaged" in named:
        longer = replace(array, step_s=215.0, times=32)
        array = replace(longer, eor=array.eor * thermal_error(longer) / thermal_error(array))
        data["fringe_stopped"] = named["averaged"].kwargs["fringe_stopped"]
    if "stack" in named:
        array = replace(array, margin=32)
        data["inpainted_ns"] = INPAINTED_NS
    if "wider_beam" in named:
        array = replace(array, dish_m=array.dish_m / named["wider_beam"].args[0])
    return Case(array, faults, sections | {"data": data})


def limits_of(seed: int, perfect: bool, release: str | None) -> dict:
    """An array that is refused has no quotable bin. Any other error stops the campaign."""
    array, faults, sections = case(seed, perfect)
    nights, truth = observe(array, faults, seed)
    if release:  # It has none of these keys.
        sections.pop("data", None)
    line = {"antennas": len(array.layout), "nights": array.nights, "truth": truth}
    line |= {"faults": list(map(repr, faults)), "thermal": thermal_error(array)}
    try:
        spectrum = analyse(nights, sections, release)
    except InputError as error:
        refusal = {"quotable": [False] * BINS, "upper_limit": [0] * BINS, "warnings": ["refused"]}
        return line | refusal | {"refused": str(error)}
    names = "estimate error noise_bandpower upper_limit quotable detected suspect"
    line |= {name: getattr(spectrum, name).tolist() for name in names.split()}
    return line | {
        "signal_loss": spectrum.signal_loss.tolist(),
        "warnings": warning_kinds(spectrum),
    }


def detections_of(seed: int, name: str, release: str | None) -> dict:
    row = next(row for row in FALSE_DETECTIONS if row.name == name)
    spectrum = analyse(row.observe(seed).nights, row.sections, release)
    return {
        "detected": bool(spectrum.detected[~spectrum.foreground_dominated].any()),
        "named": Outcome(row, spectrum, None, 0).named,
        "warnings": warning_kinds(spectrum),
    }


def summarise(mode: str, lines: list[dict]) -> Iterator[str]:
    yield f"{mode}: {len(lines)} arrays"
    if mode in ("faults", "perfect"):
        quotable = np.array([line["quotable"] for line in lines])
        ratio = np.array([np.divide(line["upper_limit"], line["truth"]) for line in lines])
        if quotable.any():
            holds = np.mean(ratio[quotable] >= 1)
            yield f"Quotable 95% limits that hold: {holds:.1%} of {quotable.sum()} (at least 94%)"
            lowest = np.where(quotable, ratio, np.inf).min(axis=1)
            seed = lines[lowest.argmin()]["seed"]
            yield f"Lowest limit over the truth: {lowest.min():.2f}, seed {seed} (at least 0.5)"
        yield f"Bins that are quotable: {quotable.mean():.1%} (at least 80%)"
    else:
        unexplained = np.mean([line["detected"] and not line["named"] for line in lines])
        yield f"Runs with a detection: {np.mean([line['detected'] for line in lines]):.1%}"
        yield f"Runs with one whose cause is not named: {unexplained:.1%} (at most 5%)"
    if mode == "perfect":
        warned = np.mean([bool(line["warnings"]) for line in lines])
        yield f"Runs with a warning: {warned:.1%} (at most 5%)"
        errors = [np.divide(line["error"], line["thermal"]) for line in lines if "error" in line]
        mean = np.exp(np.mean(np.log(errors)))
        yield f"Mean error, in thermal errors: {mean:.3f} (under 1.05 of --release's, same seeds)"
    kinds = Counter(kind for line in lines for kind in line["warnings"])
    yield "Warnings: " + (", ".join(f"{kind} {n}" for kind, n in kinds.most_common()) or "none")


def _finished(path: Path) -> dict[tuple, dict]:
    """Return the lines so far, after cutting off one that a stop left unfinished."""
    path.touch()
    whole = path.read_bytes().rpartition(b"\n")[0]
    lines = [json.loads(line) for line in whole.splitlines()]
    with path.open("r+b") as file:
        file.truncate(len(whole) + bool(whole))
    return {(line["mode"], line["seed"], line["release"]): line for line in lines}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.campaign", description=__doc__)
    parser.add_argument("first", type=int, help="the first seed")
    parser.add_argument("stop", type=int, help="one more than the last")
    parser.add_argument(
        "file", type=Path, help="JSON lines. Use a new one after changing the code."
    )
    kind = parser.add_mutually_exclusive_group()
    kind.add_argument("--perfect", action="store_true", help="the same arrays without faults")
    kind.add_argument("--no-eor", action="store_true", help="each row of false detections")
    parser.add_argument("--release", help="a checkout whose `spectrum` command is run instead")
    given = parser.parse_args()
    if not (seeds := range(given.first, given.stop)):
        parser.error("the range of seeds is empty.")
    modes = ["perfect" if given.perfect else "faults"]
    modes = [row.name for row in FALSE_DETECTIONS] if given.no_eor else modes
    done, release = _finished(given.file), given.release
    for key in [(mode, seed, release) for seed in seeds for mode in modes]:
        if key in done:
            continue
        (mode, seed, _), start = key, time.perf_counter()
        line = {"mode": mode, "seed": seed, "release": release}
        if given.no_eor:
            line |= detections_of(seed, mode, release)
        else:
            line |= limits_of(seed, given.perfect, release)
        done[key] = line | {"seconds": round(time.perf_counter() - start, 1)}
        with given.file.open("a") as file:
            print(json.dumps(done[key]), file=file)
    for mode in modes:
        print(*summarise(mode, [done[mode, seed, release] for seed in seeds]), sep="\n    ")


if __name__ == "__main__":
    main()
