"""A gather does not replace a posterior that is different or holds more, unless it is asked to."""

from pathlib import Path

from hydra_mpi.errors import list_some
from hydra_mpi.outputs import Contents, check_no_loss, losses
from hydra_mpi.store.directory import POSTERIOR, Manifest, Name
from hydra_mpi.store.inventory import explain_loss
from hydra_mpi.store.reader import Index
from hydra_mpi.workflow.gathered import Gathered, Held, read_gathered
from hydra_mpi.workflow.resume import contents, stored_config


class Kept(Exception):
    """Nothing is damaged, but cutting unequal chains to one length would leave less."""


class Keeper:
    """The gather tells it what it finds, and has it `check` before the new file takes its place."""

    def __init__(self, run: Path, manifest: Manifest, index: Index, overwrite: bool) -> None:
        self._run, self._manifest, self._index = run, manifest, index
        self._overwrite = overwrite
        #: The draws of each stored chain: as the index says, until they are read.
        self.found = {key: self._listed(key) for key in index}
        #: What the new posterior holds.
        self.held: dict[Name, tuple[int, int]] = {}
        # A gather may take hours, so what the index alone shows is refused now.
        if not overwrite and (old := read_gathered(run)):
            at_best = {key: (1, sum(draws.values())) for key, draws in self.found.items()}
            self._refuse(old, _contents(old.manifest, old.held), _contents(manifest, at_best))

    def check(self, unfinished: int) -> None:
        if self._overwrite or (old := read_gathered(self._run)) is None:
            return
        before, after = _contents(old.manifest, old.held), _contents(self._manifest, self.held)
        if (less := losses(before, after)) and not self._lacking(old):
            raise Kept(
                f"{self._run / POSTERIOR} is kept, since unfinished or failed chains would leave "
                f"less in a new one: {list_some(less)}. `gather --overwrite` replaces it."
            )
        self._refuse(old, before, after)
        if old.manifest.extent == self._manifest.extent:
            finished = (
                len(self._manifest.baselines) - n for n in (len(old.unfinished), unfinished)
            )
            self._refuse(old, *(Contents({}, {"finished baselines": n}) for n in finished))

    def _listed(self, key: Name) -> dict[int, int]:
        chains = self._index.get(key, {})
        return {chain: max(entry.draws for entry in entries) for chain, entries in chains.items()}

    def _lacking(self, old: Gathered) -> list[Name]:
        """Return the baselines whose stored chains no longer hold what was gathered from them."""
        return [
            key
            for key, (chains, draws) in old.held.items()
            if sum(found >= draws for found in self.found.get(key, {}).values()) < chains
        ]

    def _refuse(self, old: Gathered, before: Contents, after: Contents) -> None:
        if not losses(before, after):
            return
        if losses(before._replace(amounts={}), after):
            cause = f"{self._manifest.source} describes another run. Restore it"
        else:
            files = {
                key: {entry.file for entries in chains.values() for entry in entries}
                for key, chains in self._index.items()
            }
            suspects = {file for key in self._lacking(old) for file in files.get(key, ())}
            cause = explain_loss(self._run, set().union(*files.values()), suspects)
            cause += ". `hydra-mpi run` samples what is lost again"
        advice = f"{cause}, or add --overwrite to gather what there is."
        check_no_loss(self._run / POSTERIOR, before, after, overwrite=False, advice=advice)


def _contents(manifest: Manifest, held: Held) -> Contents:
    return contents(stored_config(manifest), manifest.inputs, held)
