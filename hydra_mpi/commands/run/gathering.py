"""The gather: every rank summarises baselines, and rank 0 writes them to posterior.h5."""

import time
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

from hydra_mpi import parallel
from hydra_mpi.checks.baseline import failed_checks, judged
from hydra_mpi.commands.run.keeping import Keeper, Kept
from hydra_mpi.commands.run.schedule import criteria
from hydra_mpi.commands.run.status import iterations_done
from hydra_mpi.commands.run.summary import summary_lines
from hydra_mpi.commands.run.tasks import Failed
from hydra_mpi.config import Config
from hydra_mpi.data import Key
from hydra_mpi.errors import InputError, list_some
from hydra_mpi.parallel import Halt, World
from hydra_mpi.results import ChainDraws, Posterior, open_run
from hydra_mpi.results.baseline.file import FILE_NAME, PosteriorWriter, RunFacts
from hydra_mpi.results.baseline.summarise import summarise
from hydra_mpi.store.directory import Name, read_manifest
from hydra_mpi.store.inventory import damaged_files
from hydra_mpi.store.journal import read_journal
from hydra_mpi.store.reader import Entry, read_checkpoint, read_index
from hydra_mpi.workflow import CHAINS_FAILED, DONE, STOPPED
from hydra_mpi.workflow.progress import Meter, Pace
from hydra_mpi.workflow.resume import stored_config
from hydra_mpi.workflow.words import counted, say

#: A baseline with more draws than this is not sent between ranks: rank 0 summarises it.
LARGEST_MESSAGE_BYTES = 2**28


class _Item(NamedTuple):
    key: Key
    #: Of the chains that have not failed.
    entries: dict[int, list[Entry]]


class _Summary(NamedTuple):
    #: The draws found of each chain.
    draws: dict[int, int]
    result: Posterior | Failed | None
    too_large: bool = False


class _Halted(Exception):
    """Leaves the writer by the way that discards the unfinished file."""


def gather_on(
    world: World,
    halt: Halt,
    run: Path,
    complete: bool = False,
    said: Sequence[str] = (),
    overwrite: bool = False,
) -> int:
    """Write posterior.h5 from what is stored, print its summary, and return the exit status.

    Missing draws make the status 75 only if the run should be `complete`. The notices that were
    already `said` are left out of the summary.
    """
    gatherer: Any = halt.interruptibly(_Gatherer, run, overwrite) if world.rank == 0 else None
    config = world.share(lambda: gatherer.config)
    limit = None if world.rank == 0 else LARGEST_MESSAGE_BYTES
    summaries = parallel.distribute(
        world,
        gatherer.items if world.rank == 0 else (),
        lambda item: _summarise(run, config, item, limit),
        halt,
    )
    if world.rank != 0:
        next(summaries, None)
    return world.share(lambda: gatherer.write(summaries, halt, complete, said))


def nothing_usable(reasons: Mapping[Any, str]) -> InputError:
    key, reason = min(reasons.items())
    others = f" It is the first of {len(reasons):,}, all skipped." if len(reasons) > 1 else ""
    return InputError(f"nothing to sample: baseline {Key(*key)}: {reason.rstrip('.')}.{others}")


def _summarise(run: Path, config: Config, item: _Item, limit: int | None) -> _Summary:
    draws, chains, size = dict.fromkeys(item.entries, 0), [], 0
    try:
        for number, entries in item.entries.items():
            stored = read_checkpoint(run, entries, streams=("draws", "fields"))
            if stored is None or not stored.kept:
                continue
            size += sum(values.nbytes for values in stored.draws.values())
            if limit is not None and size > limit:
                return _Summary({}, None, too_large=True)
            draws[number], record = stored.kept, stored.record
            chains.append(ChainDraws(stored.draws, stored.snapshot))
        return _Summary(draws, judged(summarise(record, chains, config)) if chains else None)
    except InputError:
        raise
    except Exception as error:
        return _Summary(draws, Failed.of(error))


class _Gatherer:
    def __init__(self, run: Path, overwrite: bool) -> None:
        self._run, self._iterations = run, iterations_done(run)
        # The index first: a live run may grow, and the manifest must cover what is read.
        index, self._journal = read_index(run), read_journal(run)
        self._manifest = manifest = read_manifest(run)
        self.config = stored_config(manifest)
        self._keys = [Key(*key) for key in manifest.baselines]
        self._seconds = sum(
            max(entry.seconds for entry in entries)
            for stored in index.values()
            for entries in stored.values()
        )
        self.items = []
        for key in self._keys:
            if key not in self._journal.skipped:
                failed, stored = self._failures(key), index.get(key, {})
                going = (c for c in range(self.config.sampler.chains) if c not in failed)
                self.items.append(_Item(key, {c: stored.get(c, []) for c in going}))
        if not self.items:
            raise nothing_usable({key: self._journal.skipped[key] for key in self._keys})
        self._failed = self._missing = 0
        self._keeper = Keeper(run, manifest, index, overwrite)

    def write(
        self,
        summaries: Iterable[tuple[_Item, _Summary]],
        halt: Halt,
        complete: bool,
        said: Sequence[str],
    ) -> int:
        path = self._run / FILE_NAME
        facts: RunFacts = {
            "code_version": self._manifest.code_version,
            "seed": self.config.sampler.seed,
            "inputs": self._manifest.inputs,
            "notices": self._manifest.notices,
            "sampling_seconds": self._seconds,
            "gathered": time.time(),
            "iterations": self._iterations,
        }
        try:
            with PosteriorWriter(path, facts, self.config, self._check) as writer:
                self._fill(writer, summaries, halt)
        except _Halted:
            say(f"Stopped by {halt.reason} in the gather. No draw is lost: run the same command.")
            return STOPPED
        except Kept as kept:
            say(str(kept))
        else:
            self._show(path, said)
        if damaged := damaged_files(self._run):
            say(f"Note: {list_some(damaged)}.")
        if self._missing:
            say(f"{counted(self._missing, 'baseline')} unfinished: `hydra-mpi run` goes on.")
            if complete:
                return STOPPED
        return CHAINS_FAILED if self._failed else DONE

    def _check(self) -> None:
        self._keeper.check(self._missing)
        if not self._keeper.held and not self._failed:
            cause = (
                list_some(damaged_files(self._run))
                or "Run it past burn-in and its next checkpoint first"
            )
            raise InputError(
                f"{self._run} holds no draws yet, so there is nothing to gather. {cause}."
            )

    def _show(self, path: Path, said: Sequence[str]) -> None:
        repeated = {f"Note: {notice}" for notice in said}
        for line in summary_lines(open_run(path)):
            if line not in repeated:
                say(line)
        if (self._run / "report" / "index.html").exists():
            say(f"Note: The report is now out of date. `hydra-mpi report {self._run}` renews it.")

    def _fill(
        self, writer: PosteriorWriter, summaries: Iterable[tuple[_Item, _Summary]], halt: Halt
    ) -> None:
        for key in self._keys:
            if key in self._journal.skipped:
                writer.skip(key, self._journal.skipped[key])
        large: list[_Item] = []
        summarise_here = partial(halt.interruptibly, _summarise, self._run, self.config)
        own = ((one, summarise_here(one, None)) for one in large if not halt)
        done, count, pace = 0, len(self.items), Pace()
        with Meter("Gathering") as meter:
            for item, summary in chain(summaries, own):
                if summary.too_large:
                    large.append(item)
                    continue
                self._add(writer, item.key, summary)
                done += 1
                pace.note(done)
                if meter.is_due:
                    text = f"{done:,} of {counted(count, 'baseline')}"
                    meter.show(done / count, text, pace.seconds_left(count - done))
        if done < count:
            raise _Halted

    def _add(self, writer: PosteriorWriter, key: Key, summary: _Summary) -> None:
        failures = self._failures(key)
        self._keeper.found.setdefault(key, {}).update(summary.draws)
        if isinstance(summary.result, Failed):
            failures |= dict.fromkeys(summary.draws, f"in the gather: {summary.result.cause}")
        elif summary.result is not None:
            writer.add(summary.result, failed_checks(summary.result))
            self._keeper.held[key] = summary.result.chisq.shape
        for number, cause in failures.items():
            writer.fail(key, number, cause)
        self._failed += len(failures)

        settings = self.config.sampler
        goal = self._journal.stopped_at(key, criteria(settings)) or settings.draws
        short = [n for number, n in summary.draws.items() if n < goal and number not in failures]
        if short:
            span = f"{min(short):,}" + (f" to {max(short):,}" if max(short) > min(short) else "")
            verb = "has" if len(short) == 1 else "have"
            writer.missing(
                key, f"{len(short)} of {settings.chains} chains {verb} {span} of {goal:,} draws"
            )
            self._missing += 1

    def _failures(self, key: Name) -> dict[int, str]:
        causes = self._journal.failed.get(key, {})
        return {c: cause for c, cause in causes.items() if c < self.config.sampler.chains}
