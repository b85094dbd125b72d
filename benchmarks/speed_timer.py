"""Time chains for `speed`, with whichever hydra_mpi is on the path: the release's or today's.

Each line of input names a pickled problem, which is replaced by its result.
"""

import pickle
import sys
import time
from pathlib import Path

import numpy as np

from hydra_mpi.config import Config
from hydra_mpi.data import Baseline, Key
from hydra_mpi.sampler import Chain, one_thread

try:
    from hydra_mpi.search.modelling import build_model
except ImportError:
    from hydra_mpi.model import build_model


def measure(fields: dict, sections: dict, draws: int) -> dict:
    config = Config.model_validate(sections)
    began = time.process_time()
    model = build_model(Baseline(key=Key(0, 1, "pI"), **fields), config)
    chain = Chain(model, config, 0)
    start_s = time.process_time() - began
    while not chain.kept:
        chain.advance()
    times, rows = [], []
    for _ in range(draws):
        began = time.process_time()
        draw = chain.advance()
        times.append(time.process_time() - began)
        rows.append(np.append(np.log(draw["bandpower"]), draw["systematics"].view(float)))
    # Unlike `getrusage`, this does not count the memory of the process that started us.
    status = Path("/proc/self/status")
    peak = status.read_text().split("VmHWM:")[1].split()[0] if status.exists() else "nan"
    return {
        "start_s": start_s,
        "iteration_s": float(np.median(times)),
        "draws": np.array(rows),
        "peak_MB": float(peak) * 1024 / 1e6,
        "solver": model.record.facts.get("solver", "dense"),
    }


if __name__ == "__main__":
    with one_thread():
        for line in sys.stdin:
            path = Path(line.strip())
            path.write_bytes(pickle.dumps(measure(*pickle.loads(path.read_bytes()))))
            print(flush=True)
