"""Seeded mutations of what hydra-mpi parses itself, under a cap on memory and time.

    python -m tests.faults.fuzz config|set|store COUNT [SEED]

Each input must give a result, or status 2 with one message that names the file. Those that do
neither are printed, and the exit status is 1.
"""

import io
import os
import random
import re
import resource
import shutil
import signal
import sys
import tempfile
from collections import Counter
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

from hydra_mpi import open_run
from hydra_mpi.cli import execute

MEMORY_BYTES, SECONDS = 4 * 2**30, 120
SETTINGS = {
    "data.files": "[sky.uvh5]",
    "data.baselines": "[[0, 1]]",
    "data.pol": "pI",
    "data.freq_MHz": "[149, 154]",
    "data.lst_hours": "[0, 23.9]",
    "noise.variance": "1e-3",
    "foregrounds.basis": "legendre",
    "foregrounds.modes": "3",
    "foregrounds.prior_std": "1000",
    "eor.bounds": "[1e-6, 1e3]",
    "eor.by_delay": "[{delay_index: [3, 4], prior: log-uniform}]",
    "eor.kernel": "{width_s: 900, fringe_rate_mHz: -0.4}",
    "systematics.modes": "[(3, 1)]",
    "systematics.reflections": "[{antenna: 1, delay_ns: 1600, width_ns: 0}]",
    "systematics.prior_std": "10",
    "beam.diameter_m": "14",
    "sampler.chains": "1",
    "sampler.draws": "2",
    "sampler.burn_in": "1",
    "sampler.seed": "1",
    "output.fields_every": "1",
}
VALUES = [
    *b'0 -1 1.5 99 1e30 1e-30 1e400 null true [] {} [[]] "" "x" "\\udc80" "\\u0000" NaN'.split(),
    *(b"9" * 19, b"9" * 5000, b"[" * 3000),
]
YAML = b"( ) (1,2) .nan .inf ~ ~x *a &a <<: ? !!binary !!set !tuple !!seq --- \t \xff \0 {x}"
TOKEN = re.compile(rb'"[^"]*"|[-\w.]+|\[[^][]*\]')


def mutate(data, rng, words):
    """Replace a token, or a few bytes, with a hostile word, random bytes, a copy or nothing."""
    for _ in range(rng.choice([1, 1, 1, 2, 4])):
        tokens = [m.span() for m in TOKEN.finditer(data) if data[m.end() : m.end() + 1] != b":"]
        start = rng.randrange(len(data) + 1)
        end = start + rng.choice([0, 1, 1, 8, len(data)])
        if tokens and rng.random() < 0.7:
            (start, end), new = rng.choice(tokens), rng.choice(words)
        else:
            new = rng.choice([b"", rng.randbytes(1), rng.choice(words), 2 * data[start:end]])
        data = data[:start] + new + data[end:]
    return data


def config_text():
    sections = {}
    for name, value in SETTINGS.items():
        section, key = name.split(".")
        sections[section] = sections.get(section, f"{section}:\n") + f"  {key}: {value}\n"
    return "".join(sections.values()).encode()


def call(*arguments):
    error = io.StringIO()
    signal.alarm(SECONDS)
    with redirect_stdout(io.StringIO()), redirect_stderr(error):
        status = execute(list(map(str, arguments)))
    signal.alarm(0)
    return status, error.getvalue()


def run_config(text, *options):
    """A fault that only the data show is named by its key or by the data's file."""
    shutil.rmtree("run", ignore_errors=True)
    Path("run.yaml").write_bytes(text)
    status, error = call("run", "run.yaml", "-o", "run", "--time-limit", 20, *options)
    if status == 3:
        error = str(dict(open_run("run").failed))
    named = re.search(rf"run\.yaml|--set|{Path.cwd().name}/|\b[a-z]+\.[a-z_]{{3}}", error)
    return status, error, status in (0, 75) or bool(status == 2 and named)


def fuzz_config(rng):
    text = mutate(config_text(), rng, VALUES + YAML.split(b" "))
    yield set(text.splitlines()) - set(config_text().splitlines()), *run_config(text)


def fuzz_set(rng):
    words = VALUES + YAML.split(b" ")
    name, value = (part.encode() for part in rng.choice(list(SETTINGS.items())))
    text = name + b"=" + mutate(value, rng, words)
    text = mutate(name + b"=" + value, rng, words) if rng.random() < 0.2 else text
    text = text.replace(b"\0", b"")  # No command line can hold one.
    yield text, *run_config(config_text(), "--set", os.fsdecode(text))


def fuzz_store(rng):
    """Mutate the journal, another JSON file or the head of a pool, in a finished run."""
    run = ["run", "sky.yaml", "-o", "run", "--set=eor.time_model=independent"]
    run += ["--set=sampler={chains: 1, draws: 20, burn_in: 0, target_ess: 1, round_draws: 10}"]
    if not Path("whole").exists():
        assert call(*run)[0] == 0
        shutil.copytree("run", "whole")
    shutil.rmtree("run")
    shutil.copytree("whole", "run")
    paths = sorted(path for path in Path("run").rglob("*.*") if path.name != "posterior.h5")
    path = rng.choice(paths + 3 * [Path("run/launches/0001/events.jsonl")])
    data = path.read_bytes()
    if path.suffix == ".h5":
        head = mutate(data[:4096].rstrip(b"\0"), rng, VALUES).ljust(4096, b"\0")[:4096]
        path.write_bytes(head + data[4096:])
    else:
        path.write_bytes(head := mutate(data, rng, VALUES))
    for command in (["status", "run"], rng.choice([["gather", "run"], run])):
        status, error = call(*command)
        is_named = path.name in error or (path.name == "run.json" and "holds a run" in error)
        is_whole = [one.chisq.size >= 10 for one in open_run("run").values()] == [True, True]
        is_fine = is_whole and (status == 0 or (status == 2 and is_named))
        yield (command[0], path, head.rstrip(b"\0")), status, error, is_fine


def hang(*_):
    raise TimeoutError(f"no answer in {SECONDS} s")


def main(kind, count, seed=0):
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_BYTES, MEMORY_BYTES))
    signal.signal(signal.SIGALRM, hang)
    fuzz, statuses = {"config": fuzz_config, "set": fuzz_set, "store": fuzz_store}[kind], Counter()
    with tempfile.TemporaryDirectory() as folder:
        for path in (Path(__file__).parents[1] / "released/v1").glob("sky.*"):
            shutil.copy(path, folder)
        os.chdir(folder)
        for number in range(int(seed), int(seed) + int(count)):
            for given, status, error, is_fine in fuzz(random.Random(number)):
                is_fine &= error.count("hydra-mpi: error:") == (status == 2)
                statuses[status if is_fine else "faults"] += 1
                if not is_fine:
                    print(f"Seed {number}, status {status}: {given!a:.400}\n{error[-500:]!a}")
    print(dict(statuses))
    return int("faults" in statuses or not (statuses[0] and statuses[2]))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
