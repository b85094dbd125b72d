"""Time hydra-pspec's Gibbs sampler. Run by the peer's own Python: PROBLEM.npz ITERATIONS."""

import sys
import tempfile
import time

import numpy as np
from hydra_pspec import pspec


def main(path: str, iterations: int) -> None:
    problem = np.load(path)
    times, channels = problem["vis"].shape
    modes = problem["modes"]
    # Only its steps are timed, not its writing to disk.
    spent, step = [], pspec.gibbs_step

    def timed(*args, **kwargs):
        start = time.perf_counter()
        result = step(*args, **kwargs)
        spent.append(time.perf_counter() - start)
        return result

    pspec.gibbs_step = timed
    with tempfile.TemporaryDirectory() as folder:
        pspec.gibbs_sample(
            vis=problem["vis"],
            flags=np.ones(channels, int),
            Ninv=np.diag(problem["weights"][0]),
            freqs=problem["freq_Hz"] / 1e6,
            lsts=np.arange(times),
            signal_ps_initial=problem["bandpower"],
            signal_ps_prior=problem["bounds"],
            fg_modes=problem["basis"].real,
            sys_modes=modes.T.reshape(-1, len(modes)),  # Its rows go by frequency first.
            sys_prior=100.0**2 * np.eye(len(modes)),
            sys_initial=problem["systematics"],
            Niter=iterations,
            verbose=False,
            out_dir=folder,
        )
    print(np.median(spent))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
