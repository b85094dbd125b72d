"""One rank's side of sampling: it runs tasks, an iteration at a time."""

import time
from collections import deque
from collections.abc import Generator
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from hydra_mpi.commands.run.tasks import Advance, Advanced, Failed, Judge, Skipped
from hydra_mpi.config import Config
from hydra_mpi.data import Catalog, Key
from hydra_mpi.errors import InputError, UnusableBaseline
from hydra_mpi.model import Model
from hydra_mpi.model.saving import save_model
from hydra_mpi.numerics import Arrays
from hydra_mpi.parallel import Halt, Interrupted
from hydra_mpi.results import ChainDraws
from hydra_mpi.results.diagnostics import converged
from hydra_mpi.sampler import Chain
from hydra_mpi.search.modelling import build_model
from hydra_mpi.store.reader import Checkpoint, Extent, read_checkpoint
from hydra_mpi.store.stores import Store
from hydra_mpi.store.writer import ChainWriter, Slot, write_record
from hydra_mpi.workflow.resume import stored_model

FIELDS = ("eor", "foreground_amplitudes")
Outcome = Advanced | Skipped | Failed | bool
#: After an iteration this slow, the chain is copied before the next, which a halt may interrupt.
SLOW_S = 0.1


class _Position(NamedTuple):
    snapshot: Arrays
    iteration: int
    kept: int

    @classmethod
    def of(cls, chain: Chain) -> "_Position":
        return cls(deepcopy(chain.snapshot()), chain.iteration, chain.kept)


@dataclass
class _Open:
    """What a rank keeps of a baseline between its tasks."""

    record_at: Extent | None
    slots: dict[int, deque[Slot]]


class Worker:
    #: A rank returns to few baselines, so this many are enough to write each record once.
    REMEMBERED = 16

    def __init__(
        self,
        run: Path,
        config: Config,
        catalog: Catalog,
        store: Store,
        halt: Halt,
        report_every_s: float,
    ) -> None:
        self._run, self._config, self._catalog = run, config, catalog
        self._store, self._halt, self._report_every_s = store, halt, report_every_s
        self._model: tuple[Key, Model | Skipped | Failed] | None = None
        self._open: dict[Key, _Open] = {}

    def work(self, task: Advance | Judge) -> Generator[Advanced | None, None, Outcome]:
        yield None
        try:
            if isinstance(task, Judge):
                return self._halt.interruptibly(self._judge, task)
            return (yield from self._advance(task))
        except InputError:
            raise
        except Exception as error:
            return Failed.of(error)

    def _advance(self, task: Advance) -> Generator[Advanced | None, None, Outcome]:
        interruptibly = self._halt.interruptibly
        start = interruptibly(read_checkpoint, self._run, task.entries)
        if start is not None and start.kept >= task.until:
            return Advanced(start.iteration)
        model = interruptibly(self._model_of, task, start)
        if not isinstance(model, Model):
            return model
        yield None
        if self._halt:
            return Advanced(0 if start is None else start.iteration)

        seconds = 0.0
        kept = self._remember(task.key)
        if start is not None:
            kept.record_at, seconds = kept.record_at or start.record_at, start.seconds
        began = reported = saved = time.monotonic()
        snapshot = None if start is None else start.snapshot
        chain = interruptibly(Chain, model, self._config, task.chain, snapshot)
        kept.record_at = kept.record_at or write_record(self._store, save_model(model))
        slots = kept.slots.setdefault(task.chain, deque())
        writer = ChainWriter(self._store, task.key, task.chain, kept.record_at, start, slots)
        first = committed = chain.iteration
        period = self._config.output.checkpoint_seconds

        def commit(at: _Position) -> int:
            writer.commit(*at, seconds + time.monotonic() - began)
            return at.iteration

        before: _Position | None = None
        while chain.kept < task.until and not self._halt:
            started = time.monotonic()
            try:
                draw = interruptibly(chain.advance)
            except Interrupted:
                # The chain is in mid-iteration, so only a copy from before can be saved.
                committed = commit(before) if before else committed
                break
            if draw is not None:
                self._append(writer, draw, task.until - chain.kept + 1)
            now = time.monotonic()
            before = _Position.of(chain) if now - started > SLOW_S else None
            if now - saved >= period:
                committed = commit(_Position.of(chain))
                self._store.sync()
                saved = time.monotonic()
            if now - reported >= self._report_every_s:
                reported = now
                yield Advanced(chain.iteration, chain.iteration - first)
            else:
                yield None
        else:
            committed = commit(_Position.of(chain)) if chain.iteration > committed else committed
        # Another node may read a round at once. Short chains need not wait for the disk each time.
        self._store.sync(unless_within_s=period if chain.kept == self._config.sampler.draws else 0)
        return Advanced(committed, committed - first, tuple(writer.entries))

    def _append(self, writer: ChainWriter, draw: Arrays, to_come: int) -> None:
        if FIELDS[0] in draw:
            fields = {name: draw[name] for name in FIELDS}
            draw = {name: values for name, values in draw.items() if name not in FIELDS}
            writer.append("fields", fields, -(-to_come // self._config.output.fields_every))
        writer.append("draws", draw, to_come)

    def _judge(self, task: Judge) -> bool:
        chains = []
        for entries in task.entries:
            stored = read_checkpoint(self._run, entries, streams=["draws"])
            if stored is None or stored.kept != task.draws:
                return False
            chains.append(ChainDraws(stored.draws, stored.snapshot))
            record = stored.record
        settings = self._config.sampler
        return bool(converged(record, chains, settings.target_ess, settings.target_rhat))

    def _model_of(self, task: Advance, start: Checkpoint | None) -> Model | Skipped | Failed:
        key = task.key
        if self._model is None or self._model[0] != key:
            self._model = None  # Frees the last one first.
            try:
                baseline = self._catalog.load(key)
                if stored := start or read_checkpoint(self._run, task.others):
                    self._model = key, stored_model(self._run, stored, baseline, self._config)
                else:
                    self._model = key, build_model(baseline, self._config)
            except UnusableBaseline as reason:
                self._model = key, Skipped(str(reason))
            except InputError:
                raise
            except Exception as error:
                self._model = key, Failed.of(error)
        return self._model[1]

    def _remember(self, key: Key) -> _Open:
        self._open[key] = self._open.pop(key, _Open(None, {}))
        if len(self._open) > self.REMEMBERED:
            del self._open[next(iter(self._open))]
        return self._open[key]
