"""What happened to baselines besides sampling: skips, failures and early convergence."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hydra_mpi.store.directory import Name
from hydra_mpi.store.files import COUNT, FORMAT_VERSION, NAME, fits, parse_json, reading, writing
from hydra_mpi.store.launches import launch_folders

EVENTS = "events.jsonl"
_SHAPES = {
    "skipped": {"reason": str},
    "failed": {"chain": COUNT, "cause": str},
    "converged": {"draws": range(1, 10**7 + 1), "criteria": list},
    "reopened": {},
}


@dataclass
class Journal:
    """The events of all launches, the later overruling the earlier."""

    #: The launch's folder, to which new events are added.
    folder: Path | None = None
    skipped: dict[Name, str] = field(default_factory=dict)
    #: The cause for each failed chain.
    failed: dict[Name, dict[int, str]] = field(default_factory=dict)
    #: The draws at which a baseline stopped, and the criteria that it met.
    converged: dict[Name, tuple[int, list[Any]]] = field(default_factory=dict)

    def skip(self, key: Name, reason: str) -> None:
        self._add([{"event": "skipped", "key": key, "reason": reason}])

    def fail(self, key: Name, chain: int, cause: str, trace: str) -> None:
        self._add([{"event": "failed", "key": key, "chain": chain, "cause": cause, "trace": trace}])

    def converge(self, key: Name, draws: int, criteria: list[Any]) -> None:
        self._add([{"event": "converged", "key": key, "draws": draws, "criteria": criteria}])

    def reopen(self, keys: list[Name]) -> None:
        """Set aside all earlier events of these baselines, which are to be tried again."""
        self._add([{"event": "reopened", "key": key} for key in keys])

    def stopped_at(self, key: Name, criteria: list[Any]) -> int | None:
        draws, met = self.converged.get(key, (None, None))
        return draws if met == criteria else None

    def apply(self, event: dict[str, Any]) -> None:
        key: Name = tuple(event["key"])
        match event["event"]:
            case "skipped":
                self.skipped[key] = event["reason"]
            case "failed":
                self.failed.setdefault(key, {})[event["chain"]] = event["cause"]
            case "converged":
                self.converged[key] = event["draws"], event["criteria"]
            case "reopened":
                for events in (self.skipped, self.failed, self.converged):
                    events.pop(key, None)

    def _add(self, events: list[dict[str, Any]]) -> None:
        for event in events:
            self.apply(event)
        if events and self.folder is not None:
            lines = [json.dumps({"format_version": FORMAT_VERSION, **event}) for event in events]
            path = self.folder / EVENTS
            with writing(path), path.open("a", encoding="utf-8") as file:
                file.write("\n".join(lines) + "\n")


def read_journal(run: Path) -> Journal:
    journal = Journal()
    for path in (folder / EVENTS for folder in launch_folders(run)):
        with reading(path):
            lines = path.read_bytes().splitlines() if path.exists() else []
        for line in lines:
            event = parse_json(line, {"event": str, "key": NAME}, path)
            # A kill may have cut it short. What it said will be found again.
            if event and fits(event, _SHAPES.get(event["event"])):
                journal.apply(event)
    return journal
