"""How often a run names a systematic that its model lacks, how often it is wrong, and the cost.

No chain is run: the search is part of building a model, and the shift of a band power is worked
out from the known systematic, one delay at a time.
"""

import argparse
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import yaml
from numpy.random import Generator

from benchmarks.timing import Row, show
from hydra_mpi.config.values import validate
from hydra_mpi.data.baseline import Baseline
from hydra_mpi.fitting.preparation import prepare_baseline
from hydra_mpi.model.beam import DISH_FWHM, FWHM_PER_SIGMA
from hydra_mpi.model.kernel import BaselineGeometry, Kernel
from hydra_mpi.notices import Notice
from hydra_mpi.numerics import Complex, complex_normal, power, to_channel, to_delay
from hydra_mpi.sampler import Chain, one_thread
from hydra_mpi.search.modelling import build_model
from hydra_mpi.search.unlisted import unlisted_record
from hydra_mpi.simulate import SimulationSettings, make_baselines
from hydra_mpi.simulate.truth import Truth

VECTORS_M = [(14.6, 0), (0, 14.6), (29.2, 0), (21.9, 12.6), (43.8, 25.3)]
#: The count and step of the times: from 13 minutes to 3.3 hours.
TRACKS = [(60, 90), (40, 20), (80, 40), (60, 200)]
KINDS = ["reflection", "cross-talk", "reflection", "broad cross-talk"]
NOISE, SIGMAS = 1e-3, 5.0
#: The dish's diameter in wavelengths.
APERTURE = 7.2


class Trial(NamedTuple):
    #: The most that a band power moves, in its errors.
    shift: float
    named: bool
    #: "right", "undecided" or "wrong".
    cause: str
    #: Whether the line that was given leaves no notice.
    cured: bool


def sky(seed: int) -> tuple[Baseline, Truth]:
    """An EoR of 0.01 to 1,000 times the noise, flat or sloping, under foregrounds of 10⁶ times."""
    rng = np.random.default_rng(seed)
    count, step_s = TRACKS[seed // len(VECTORS_M) % len(TRACKS)]
    settings = {
        "seed": seed,
        "array": {"antennas": [(0, 0), VECTORS_M[seed % len(VECTORS_M)]]},
        "band": {"channels": 64, "spacing_kHz": 150},
        "times": {"count": count, "step_s": step_s},
        "eor": {
            "bandpower": NOISE * 10 ** rng.uniform(-2, 3),
            "slope": rng.choice([0, 0, -1, -2, -3, 2]),
        },
        "foregrounds": {"sources": 200},
        "systematics": {"reflections": []},
        "flags": {"channels": rng.integers(0, 64, seed % 3).tolist()},
    }
    return make_baselines(SimulationSettings.model_validate(settings))[0]


def look(baseline: Baseline, listed: dict | None = None) -> Notice | None:
    config = validate({"systematics": listed or {}})
    preparation = prepare_baseline(baseline, config, None)
    notices = unlisted_record(preparation, config.systematics.search.false_alarm).notices
    return notices[0] if notices else None


def plus(baseline: Baseline, field: Complex) -> Baseline:
    return replace(baseline, vis=np.where(baseline.weights > 0, baseline.vis + field, 0))


def shift(baseline: Baseline, truth: Truth, field: Complex) -> float:
    """Return the most that a field moves a band power's estimate, over its error without it."""
    geometry = BaselineGeometry.of(baseline)
    assert geometry
    kernel = Kernel(geometry.width_s(DISH_FWHM / FWHM_PER_SIGMA / APERTURE), 0)
    values, vectors = np.linalg.eigh(kernel.envelope(baseline.time_s))
    stopped = field * np.exp(-2j * np.pi * geometry.fringe_rate_Hz * baseline.time_s)[:, None]
    values = values.clip(0)[:, None]
    variance = NOISE + values * truth.bandpower
    score = (values / variance**2 * power(vectors.T @ to_delay(stopped))).sum(axis=0)
    return float((score / np.linalg.norm(values / variance, axis=0)).max())


def inject(baseline: Baseline, truth: Truth, kind: str, rng: Generator) -> Trial:
    """Add one of up to 100 times the amplitude that moves a band power by `SIGMAS`."""
    delay_ns = rng.choice([-1, 1]) * rng.uniform(700, 2900)
    spread_ns = np.linspace(-200, 200, 30) if "broad" in kind else np.zeros(1)
    tones = np.exp(2e-9j * np.pi * np.outer(delay_ns + spread_ns, baseline.freq_Hz))
    carrier = truth.eor + truth.foreground if kind == "reflection" else np.ones(baseline.shape)
    field = carrier * (complex_normal(rng, spread_ns.shape) @ tones)
    moved = SIGMAS * 10 ** rng.uniform(0, 4)
    spoilt = plus(baseline, field * np.sqrt(moved / shift(baseline, truth, field)))
    notice = look(spoilt)
    bin_ns = float(np.diff(baseline.delay_ns)[0])
    if not notice or abs(float(notice.values["delay_ns"]) - delay_ns) > spread_ns[-1] + bin_ns:
        return Trial(moved, False, "", False)
    what = str(notice.values["what"])
    right = what.startswith("a reflection" if kind == "reflection" else "cross-talk")
    cause = "undecided" if what.startswith("a reflection or") else "right" if right else "wrong"
    return Trial(moved, True, cause, not look(spoilt, yaml.safe_load(str(notice.values["line"]))))


def with_bump(baseline: Baseline, truth: Truth, rng: Generator) -> Baseline:
    """Raise the EoR 10 to 300 times about some |delay|."""
    centre_ns, width_ns = rng.uniform(800, 2500), rng.uniform(150, 500)
    bump = np.exp(-(((np.abs(baseline.delay_ns) - centre_ns) / width_ns) ** 2) / 2)
    factor = np.sqrt(1 + 10 ** rng.uniform(1, 2.5) * bump)
    return plus(baseline, to_channel(to_delay(truth.eor) * (factor - 1)))


def rates(skies: int, first: int = 100) -> Iterator[Row]:
    trials, clean, bumpy = [], 0, 0
    for seed in range(first, first + skies):
        (baseline, truth), rng = sky(seed), np.random.default_rng([seed, 1])
        clean += bool(look(baseline))
        bumpy += bool(look(with_bump(baseline, truth, rng)))
        trials.append(inject(baseline, truth, KINDS[seed % len(KINDS)], rng))
    named = [trial for trial in trials if trial.named]
    least = [trial.named for trial in trials if trial.shift < 4 * SIGMAS]
    causes = ", ".join(f"{n} {cause}" for cause, n in Counter(t.cause for t in named).items())
    enough = len(named) >= 0.95 * skies
    yield Row(
        "Named, if it moves a band power by over 5 σ", f"{len(named)} of {skies}", "≥ 95%", enough
    )
    yield Row("Of those, the ones under 20 σ", f"{sum(least)} of {len(least)}")
    yield Row("Reflection or cross-talk", causes)
    yield Row("No notice once its line is added", f"{sum(t.cured for t in named)} of {len(named)}")
    for name, count in (("a clean sky", clean), ("a sky with a bump in its spectrum", bumpy)):
        yield Row(f"Claimed in {name}", f"{count} of {skies}", "≤ 5%", count <= 0.05 * skies)


def cost(times: int, channels: int, step_s: float) -> Row:
    """Time the search on a baseline with a reflection, which takes longer than a clean one."""
    settings = {
        "array": {"antennas": 2},
        "band": {"channels": channels, "spacing_kHz": 122},
        "times": {"count": times, "step_s": step_s},
        "eor": {"sky": "independent", "bandpower": 0},
        "foregrounds": {"sources": 20},
    }
    baseline = make_baselines(SimulationSettings.model_validate(settings))[0][0]
    config = validate({"sampler": {"seed": 1}})
    chain = Chain(build_model(baseline, config), config, 0)
    chain.advance()
    start = time.process_time()
    look(baseline)
    looked = time.process_time()
    chain.advance()
    iterations = config.sampler.burn_in + config.sampler.draws
    ratio = (looked - start) / (iterations * (time.process_time() - looked))
    work = f"The search against one default chain, {times} × {channels}"
    return Row(work, f"{ratio:.2g} × ({looked - start:.2f} s)", "< 0.05 ×", ratio < 0.05)


def measure(skies: int = 100) -> Iterator[Row]:
    with one_thread():
        if skies:
            yield from rates(skies)
        yield cost(60, 48, 90)
        yield cost(3300, 120, 9.7)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--skies", type=int, default=100)
    show(measure(parser.parse_args().skies))
