"""Write the stored runs of one format version, with the code of that version's release.

    git worktree add /tmp/release 3a5403a
    PYTHONPATH=/tmp/release .venv/bin/python tests/released/make.py v1 shards
    PYTHONPATH=/tmp/release .venv-mpi/bin/python tests/released/make.py v1 mpio

Version 2 came likewise from the commit that added `v2/`. A folder that is committed is never
written again. Each new format version adds its own.
"""

import io
import json
import os
import runpy
import shutil
import signal
import subprocess
import sys
from contextlib import redirect_stdout
from pathlib import Path
from unittest.mock import patch

HERE = Path(__file__).resolve().parent
DESCRIBE = runpy.run_path(str(HERE / "describe.py"))

SIMULATION = [
    "seed=1",
    "band.channels=16",
    "band.spacing_kHz=200",
    "times.count=8",
    "foregrounds.sources=100",
    "systematics.reflections=[{antenna: 1, delay_ns: 1600, amplitude: 0.02, phase_rad: 1}]",
]
CONFIG = """\
data: {files: [sky.uvh5]}
noise: {variance: 0.001}
systematics:
  reflections: [{antenna: 1, delay_ns: 1600, width_ns: 100}]
sampler: {chains: 2, draws: 24, burn_in: 10, seed: 7}
output: {fields_every: 12}
"""
ONE_BASELINE = ["--set", "data.baselines=[[0, 1]]"]
TARGETS = [
    *("--set", "eor.time_model=independent"),
    *("--set", "sampler.target_ess=1"),
    *("--set", "sampler.round_draws=12"),
]
# These and the spectrum came with version 2.
BLOCKS = ["--set", "sampler.solver=blocks", "--set", "eor.bin_width_ns=600"]
CROSSTALK = ["--set", "systematics.crosstalk=[{delay_ns: [900, 1000]}]"]
SPECTRUM = ["--set", "spectrum.delay_edges_ns=[900, 1400, 2500]"]
#: For each store, each run's ranks, further arguments, accident and exit status.
RUNS = {
    "shards": {
        "finished": (1, [], "", 0),
        "stopped": (1, ONE_BASELINE, "stop", 75),
        "failed": (1, TARGETS, "fail", 3),
        "stopped-blocks": (1, [*ONE_BASELINE, *BLOCKS], "stop", 75),
        "stopped-crosstalk": (1, [*ONE_BASELINE, *CROSSTALK], "stop", 75),
    },
    "mpio": {"stopped-mpio": (2, ONE_BASELINE, "stop", 75)},
}


def hydra_mpi(*arguments, ranks=1, accident="", status=0):
    from hydra_mpi.cli import execute

    words, printed = list(map(str, arguments)), io.StringIO()
    if ranks > 1:
        launch = ["mpirun", "-n", str(ranks), sys.executable, __file__, "--accident", accident]
        found = subprocess.run([*launch, *words], timeout=600, check=False).returncode
    else:
        with having(accident), redirect_stdout(printed):
            found = execute(words)
    assert found == status, (words, found)
    return printed.getvalue()


def having(accident):
    """Stop the second chain after 15 draws, or make the second chain of baseline (1, 2) fail."""
    from hydra_mpi.sampler import Chain

    start, advance = Chain.__init__, Chain.advance
    started = []

    def numbered(chain, model, config, number, *rest, **named):
        started.append(number)
        if accident == "fail" and model.record.facts["key"][0] == 1 and number == 1:
            raise FloatingPointError("made to fail")
        start(chain, model, config, number, *rest, **named)

    def stopping(chain):
        draw = advance(chain)
        if accident == "stop" and started[-1] == 1 and chain.kept == 15:
            os.kill(os.getpid(), signal.SIGUSR1)
        return draw

    return patch.multiple(Chain, __init__=numbered, advance=stopping)


def make_inputs():
    """Simulate three baselines, and flag one wholly so that it is skipped."""
    import h5py

    hydra_mpi("simulate", "-o", "sky.uvh5", *(f"--set={one}" for one in SIMULATION))
    with h5py.File("sky.uvh5", "r+") as file:
        rows = (file["Header/ant_1_array"][:] == 0) & (file["Header/ant_2_array"][:] == 2)
        file["Data/flags"][rows] = True
    Path("sky.yaml").write_text(CONFIG)


def hide_the_machine(run):
    for path in run.glob("launches/*/launch.json"):
        facts = json.loads(path.read_text()) | {"host": "node1", "kernel": "boot1", "pid": 1000}
        path.write_text(json.dumps(facts))
    for path in run.glob("launches/*/events.jsonl"):
        text = path.read_text().replace(os.environ["PYTHONPATH"], ".")
        path.write_text(text.replace(str(HERE), "."))


def make_run(name, store, target):
    ranks, more, accident, status = RUNS[store][name]
    arguments = ["run", "sky.yaml", "-o", name, *more]
    hydra_mpi(
        *arguments, f"--set=output.store={store}", ranks=ranks, accident=accident, status=status
    )
    hide_the_machine(Path(name))
    shutil.copytree(name, target / name)

    expected = {"arguments": arguments, "status": json.loads(hydra_mpi("status", name, "--json"))}
    if accident == "stop":
        hydra_mpi("gather", name)
    hydra_mpi("export", name, "--format", "csv", "-o", target / f"{name}.csv")
    expected["run"] = DESCRIBE["describe"](name)
    (target / f"{name}.json").write_text(json.dumps(expected, ensure_ascii=False) + "\n")


def make_spectrum(target):
    arguments = ["spectrum", "sky.yaml", "-o", "spectrum", *SPECTRUM]
    hydra_mpi(*arguments)
    hide_the_machine(Path("spectrum/work"))
    shutil.copytree("spectrum", target / "spectrum")
    expected = {"arguments": arguments, "spectrum": DESCRIBE["describe_spectrum"]("spectrum")}
    (target / "spectrum.json").write_text(json.dumps(expected, ensure_ascii=False) + "\n")


def make_surface(target):
    """List the commands with their flags, the config keys, and the functions' arguments."""
    from hydra_mpi.cli import COMMANDS
    from hydra_mpi.config import Config
    from hydra_mpi.config.messages import all_keys
    from hydra_mpi.simulate import SimulationSettings

    surface = {
        "flags": {name: DESCRIBE["flags_in"](hydra_mpi(name, "--help")) for name in COMMANDS},
        "config": all_keys(Config),
        "simulation": all_keys(SimulationSettings),
        "functions": DESCRIBE["describe_functions"](),
    }
    (target / "surface.json").write_text(json.dumps(surface) + "\n")


def make(version, store):
    # Runs record the paths of their inputs, so this one says nothing of the machine.
    work, target = Path("/tmp") / version, HERE / version
    work.mkdir()
    os.chdir(work)
    try:
        if not target.exists():
            make_inputs()
            shutil.copytree(work, target)
            make_surface(target)
        for path in target.glob("sky.*"):
            shutil.copy2(path, work)
        for name in RUNS[store]:
            if version != "v1" or name not in ("stopped-blocks", "stopped-crosstalk"):
                make_run(name, store, target)
        if store == "shards" and version != "v1":
            make_spectrum(target)
    finally:
        shutil.rmtree(work)


if __name__ == "__main__":
    if sys.argv[1] == "--accident":
        from hydra_mpi.cli import main

        with having(sys.argv.pop(2)):
            del sys.argv[1]
            main()
    make(*sys.argv[1:])
