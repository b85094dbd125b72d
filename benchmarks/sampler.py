"""The sampler against hydra-pspec, against bare LAPACK, and one time model against the other."""

import os
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from benchmarks import peer, problems
from benchmarks.reference import reference
from benchmarks.timing import Row, interleaved, show
from hydra_mpi.likelihood import System
from hydra_mpi.likelihood.groups import Groups
from hydra_mpi.numerics import power
from hydra_mpi.sampler import Chain, one_thread

NUMERALS = {1: "I", 2: "II", 3: "III"}
DENSE = {"solver": "dense"}


def measure() -> Iterator[Row]:
    with one_thread():
        yield from against_peer(os.environ.get("HYDRA_MPI_PEER"))
        yield from against_lapack()
        yield from correlated_against_independent()


def against_peer(python: str | None) -> Iterator[Row]:
    peer_s: dict[int, float] = {}
    for case, shared, target in ((1, True, 75e3), (2, True, 4e3), (3, True, 20e3), (3, False, 7e3)):
        model, config = problems.paper(case)
        chain = problems.burnt_in(model, config)
        if not shared:
            apart = System(model, Groups.from_labels(np.arange(model.baseline.shape[0])))
            conditional = apart.given(chain.state.systematics, chain.state.bandpower)
            chain.state = replace(chain.state, conditional=conditional)
        found = problems.rate(chain, 4000 if shared else 800)
        ours_s = found.iteration_s * found.systematics
        work = f"Case {NUMERALS[case]}" + ("" if shared else ", nothing shared")
        yield Row(
            f"{work}: effective samples a second, slowest amplitude and band power",
            f"{1 / ours_s:.0f} and {1 / (found.iteration_s * found.bandpower):.0f} ({found})",
        )
        if python:
            if case not in peer_s:
                peer_s[case] = peer.iteration_seconds(python, model)
            ratio = peer_s[case] * peer.CORRELATION_TIME[case] / ours_s
            yield Row(
                f"{work}: against hydra-pspec",
                f"{ratio:,.0f} × (its iteration: {peer_s[case]:.2f} s)",
                f"{target:,.0f} ×",
                ratio >= target,
            )


def against_lapack() -> Iterator[Row]:
    wide = problems.from_file(
        "hydra-pspec/vis-eor-fgs.uvh5",
        flags=True,
        data={"pol_convention": "sum"},
        noise={"variance": 6.47e-4},
        foregrounds={"basis": str(reference("hydra-pspec/fgmodes.npy")), "modes": 12},
        eor={"time_model": "independent"},
        systematics={"modes": problems.PAPER_MODES[2]},
        sampler={"burn_in": 28, **DENSE},
    )
    with_modes = {"systematics": {"modes": [(delay, 0) for delay in range(20, 24)]}}
    for name, problem, target in (
        ("80 × 60, four modes", problems.paper(3, flags=True, burn_in=28, **DENSE), 6),
        ("203 × 120, four modes", wide, 2.5),
        ("HERA, no modes", problems.hera("independent", sampler={"burn_in": 2, **DENSE}), 2.5),
        (
            "HERA, four modes",
            problems.hera("independent", sampler={"burn_in": 28, **DENSE}, **with_modes),
            2.5,
        ),
    ):
        ratio, ours_s = _iteration_over_lapack(problems.burnt_in(*problem))
        yield Row(
            f"One dense iteration over Cholesky and inverse, {name}",
            f"{ratio:.2f} × ({1e3 * ours_s:.0f} ms)",
            f"≤ {target} ×",
            ratio <= target,
        )


def _iteration_over_lapack(chain: Chain) -> tuple[float, float]:
    model, state = chain.model, chain.state
    channels, basis = model.baseline.shape[1], model.foregrounds.basis
    fourier = np.fft.fftshift(np.fft.ifft(np.eye(channels), norm="ortho"), axes=1)
    design = np.hstack([fourier, basis])
    prior = np.diag(np.append(1 / state.bandpower, np.zeros(basis.shape[1])))
    weights = (power(state.conditional.gain) * model.baseline.weights)[model.informative]
    matrices = [np.asfortranarray(prior + design.conj().T * row @ design) for row in weights]
    assert len(state.conditional.system.groups.leaders) > 0.9 * len(matrices)

    def invert() -> None:
        for matrix in matrices:
            factor, failed = lapack.zpotrf(matrix, lower=True, clean=False)
            assert not failed
            lapack.zpotri(factor, lower=True, overwrite_c=True)

    ours_s, lapack_s = interleaved(chain.advance, invert)
    return ours_s / lapack_s, ours_s


def correlated_against_independent() -> Iterator[Row]:
    for name, problem, draws in (
        ("80 × 60", lambda model: problems.paper(2, model, flags=True, burn_in=30), 600),
        ("HERA", lambda model: problems.hera(model, sampler={"burn_in": 10}), 250),
    ):
        independent, correlated = (
            problems.rate(problems.burnt_in(*problem(model)), draws)
            for model in ("independent", "correlated")
        )
        ratio = correlated.slowest_s / independent.slowest_s
        yield Row(
            f"An effective sample with moving flags, correlated over independent, {name}",
            f"{ratio:.2f} × ({correlated}, over {independent})",
            "≤ 2 ×",
            ratio <= 2,
        )


if __name__ == "__main__":
    show(measure())
