"""A whole array: a run of 1,000 small baselines, and a projection to HERA-350 on 4,096 ranks."""

import io
import json
import math
import os
import pickle
import subprocess
import sys
import tempfile
import time
from collections import deque
from collections.abc import Iterator
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

from benchmarks.reference import reference
from benchmarks.timing import Row, seconds, show
from hydra_mpi import open_run, parallel
from hydra_mpi.commands.run.assess import Assessment
from hydra_mpi.commands.run.gathering import gather_on
from hydra_mpi.commands.run.sampling import NOTES_PER_SECOND
from hydra_mpi.commands.run.schedule import Schedule
from hydra_mpi.commands.run.tasks import Advanced
from hydra_mpi.commands.run.trial import run_trial
from hydra_mpi.config.sampler import SamplerSettings
from hydra_mpi.data import Key, survey
from hydra_mpi.parallel.ranks import Message
from hydra_mpi.sampler import one_thread
from hydra_mpi.simulate import SimulationSettings, simulate
from hydra_mpi.store.journal import Journal
from hydra_mpi.store.reader import Entry
from hydra_mpi.workflow.loading import load_config
from hydra_mpi.workflow.words import duration, size

FEW, MANY = 100, 1000
SHORT_CHAINS = ("--set=sampler.chains=2", "--set=sampler.burn_in=10", "--set=sampler.draws=20")
HERA_BASELINES, HERA_CHAINS, HERA_RANKS = 61_075, 4, 4096
HERA_BAND = "data.freq_MHz=[150.3, 167.8]"
#: Growth counts as linear if the cost of one baseline rises by less than this.
LINEAR = 1.5
MESSAGES = 20_000

HYDRA_MPI = (sys.executable, "-m", "hydra_mpi")
TWO_RANKS = (str(Path(sys.executable).with_name("mpirun")), "-n", "2")
#: A rank's last word on a task, with the two checkpoints that it wrote.
OUTCOME = Advanced(1100, 1100, (Entry("0001/rank-00001.h5", 0, 0, 1100, 1000, 100.0),) * 2)


def measure() -> list[Row]:
    with tempfile.TemporaryDirectory() as name, one_thread():
        folder = Path(name)
        rows = [*small_baselines(folder)]
        few_s, task_s = (
            scheduling_seconds(count) for count in (HERA_BASELINES // 10, HERA_BASELINES)
        )
        message_s = float(
            output_of(*TWO_RANKS, sys.executable, "-m", "benchmarks.array", "messages")
        )
        rows += [
            Row(
                f"Coordinator's cost per task, {HERA_RANKS:,} simulated ranks, "
                f"{HERA_BASELINES:,} baselines against a tenth",
                f"{1e6 * task_s:.0f} µs / {1e6 * few_s:.0f} µs = {task_s / few_s:.2f}",
                f"under {LINEAR}",
                task_s / few_s < LINEAR,
            ),
            Row("One message, between two real ranks", f"{1e6 * message_s:.0f} µs"),
        ]
        rows += project(reference("hera/phase1-53-54.uvh5"), task_s, message_s, folder)
    return rows


def output_of(*command: object) -> str:
    environment = os.environ | {"MPIEXEC_TIMEOUT": "3600"}
    words = list(map(str, command))
    return subprocess.check_output(words, env=environment, text=True, timeout=3600)


def small_array(folder: Path, baselines: int) -> Path:
    settings = SimulationSettings(
        array={"antennas": 46, "baselines": baselines},
        band={"channels": 16},
        times={"count": 16},
        eor={"sky": "independent"},
        foregrounds={"sources": 100},
        systematics={"reflections": []},
        flags={"fraction": 0},
    )
    simulate(settings, folder / f"{baselines}.uvh5")
    return folder / f"{baselines}.yaml"


def small_baselines(folder: Path) -> Iterator[Row]:
    few, many = folder / "few", folder / "many"
    # The small run also fills the cache of compiled code, for the plan and the large run alike.
    output_of(*HYDRA_MPI, "run", small_array(folder, FEW), "-o", few, "--no-gather", *SHORT_CHAINS)
    job = (small_array(folder, MANY), "-o", many, *SHORT_CHAINS)
    plan = json.loads(output_of(*HYDRA_MPI, "plan", *job, "--ranks=2", "--json"))
    run_s = seconds(lambda: output_of(*TWO_RANKS, *HYDRA_MPI, "run", *job))
    disk = sum(512 * path.stat().st_blocks for path in many.rglob("*"))
    run = open_run(many)
    yield Row(
        f"A run of {MANY:,} baselines of 16 × 16, 2 chains of 30 iterations, on 2 ranks",
        f"{len(run):,} gathered in {run_s:.0f} s",
        "all",
        len(run) == MANY and not run.missing,
    )
    for what, planned, real, text in (
        ("time", plan["seconds"], run_s, duration),
        ("disk", plan["disk_bytes"], disk, size),
    ):
        measured = f"{text(planned)} / {text(real)} = {planned / real:.2f}"
        yield Row(
            f"`plan` against its {what}", measured, "0.67 to 1.5", 2 / 3 < planned / real < 1.5
        )

    gather_seconds(few)  # The first pays for the imports.
    few_s, many_s = gather_seconds(few) / FEW, gather_seconds(many) / MANY
    yield Row(
        f"Gather's cost per baseline, {MANY:,} against {FEW}",
        f"{1e3 * many_s:.1f} ms / {1e3 * few_s:.1f} ms = {many_s / few_s:.2f}",
        f"under {LINEAR}",
        many_s / few_s < LINEAR,
    )


def gather_seconds(run: Path) -> float:
    start = time.process_time()
    with redirect_stdout(io.StringIO()):
        gather_on(parallel.World(), parallel.Halt(), run)
    return time.process_time() - start


class InstantRanks(parallel.World):
    """Rank 0's view of ranks that each answer a task at once."""

    def __init__(self, ranks: int) -> None:
        super().__init__()
        self.size = ranks
        self.answers: deque[Message] = deque()

    def send(self, rank: int, kind: str, body: Any = None) -> None:
        pickle.dumps(body)
        if kind == "task":
            self.answers.append(Message(rank, "done", OUTCOME))

    def poll(self) -> Message | None:
        return self.answers.popleft() if self.answers else None


def scheduling_seconds(baselines: int) -> float:
    """Return rank 0's time for one task, in the real schedule, queue and farm."""
    keys = (Key(*divmod(number, 350), "pI") for number in range(baselines))
    assessments = {key: Assessment(179, 1e9 + hash(key[:2]) % 1000, 0, 0, 0, 0) for key in keys}
    start = time.process_time()
    schedule = Schedule(assessments, {}, Journal(), SamplerSettings(chains=HERA_CHAINS))
    world, halt = InstantRanks(HERA_RANKS), parallel.Halt()
    for report in parallel.farm(world, schedule.queue, iter, halt, root_works=False):
        if report is not None:
            schedule.hear(report)
    assert schedule.tally.chains_finished == HERA_CHAINS * baselines
    return (time.process_time() - start) / (HERA_CHAINS * baselines)


def time_messages() -> None:
    """Print rank 0's time to receive or send one message. Run on two ranks."""
    world = parallel.world()
    world.broadcast(None)
    start = time.process_time()
    for _ in range(MESSAGES // 200):
        if world.rank == 0:
            for _ in range(100):
                world.send(1, "task", OUTCOME)
        for _ in range(100):
            world.wait()
            if world.rank == 1:
                world.send(0, "done", OUTCOME)
    world.flush()
    if world.rank == 0:
        print((time.process_time() - start) / MESSAGES)


def project(data: Path, scheduling_s: float, message_s: float, scratch: Path) -> Iterator[Row]:
    """Take every baseline of the array to cost what this one does, with the default settings."""
    plan = json.loads(
        output_of(
            *HYDRA_MPI,
            "plan",
            data,
            "-o",
            scratch / "hera",
            "--set",
            HERA_BAND,
            "--ranks=1",
            "--json",
        )
    )
    config, _ = load_config([str(data)], scratch / "hera", [HERA_BAND, "sampler.seed=1"])
    catalog = survey(config)
    trial = run_trial(catalog, catalog.keys[0], config, scratch, cold=False)

    tasks, task_s = HERA_BASELINES * HERA_CHAINS, plan["task_seconds"]
    sampling_s = math.ceil(tasks / HERA_RANKS) * task_s
    # A task goes out and comes back. A note of progress is counted as if it were a task's end.
    notes = NOTES_PER_SECOND * sampling_s
    messages = 2 * tasks + notes
    busy_s = messages * message_s + (tasks + notes) * scheduling_s
    yield from (
        Row("One chain of the HERA baseline, 60 × 179, default settings", duration(task_s)),
        Row(
            "Its baseline in the gather: summary on any rank, then writing on rank 0",
            f"{1e3 * trial.summary_s:.0f} ms, then {1e3 * trial.write_s:.0f} ms",
        ),
        Row(
            f"Projection: sampling {tasks:,} chains on {HERA_RANKS:,} ranks",
            f"{sampling_s / 3600:.1f} h, {tasks * task_s / 3600:,.0f} core-hours",
        ),
        Row(
            "Projection: coordinator's load",
            f"{messages / sampling_s:.0f} messages a second, {busy_s / sampling_s:.1%} of rank 0",
        ),
        Row(
            "Projection: gather on 16 ranks, disk time aside",
            duration(HERA_BASELINES * max(trial.write_s, trial.summary_s / 15)),
        ),
        Row("Projection: data files of one launch", f"1 with `mpio`, {HERA_RANKS:,} with `shards`"),
        Row(
            "Projection: disk",
            f"{size(HERA_BASELINES * plan['store_bytes'])} of draws and checkpoints, "
            f"{size(HERA_BASELINES * plan['posterior_bytes'])} of `posterior.h5`",
        ),
    )


if __name__ == "__main__":
    if sys.argv[1:] == ["messages"]:
        time_messages()
    else:
        show(measure())
