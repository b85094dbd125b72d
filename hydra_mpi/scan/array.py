"""Share the searches among the ranks, and put their results together."""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

from hydra_mpi import parallel
from hydra_mpi.build.cost import MEMORY_LIMIT_BYTES
from hydra_mpi.build.foregrounds import build_foregrounds, estimate_modes
from hydra_mpi.build.systematics.search import Search, search
from hydra_mpi.config import Config
from hydra_mpi.data import Catalog, survey
from hydra_mpi.data.baseline import Key
from hydra_mpi.errors import InputError, UnusableBaseline
from hydra_mpi.outputs import Contents
from hydra_mpi.run.loading import load_config
from hydra_mpi.scan.antennas import name_antennas
from hydra_mpi.scan.autos import search_auto
from hydra_mpi.scan.folder import Folder, scan_folder
from hydra_mpi.scan.pasteable import config_text, settings_for
from hydra_mpi.scan.text import report_lines, strength

#: The polarisations whose autocorrelations are powers, by AIPS number.
AUTO_POLS = {1: "pI", -1: "rr", -2: "ll", -5: "xx", -6: "yy"}


@dataclass(frozen=True)
class Job:
    config: Config
    catalog: Catalog
    folder: Folder

    def examine(self, task: tuple[Key, bool]) -> Search | None:
        """Search one baseline, and draw its map if asked. None if the files do not hold it."""
        key, draw = task
        try:
            result = self._search(key)
        except UnusableBaseline as reason:
            return Search(obstacle=str(reason))
        if result is None:
            return None
        if draw and result.pictures:
            from hydra_mpi.scan.picture import draw_map

            self.folder.save_map(key, draw_map(key, result))
        return replace(result, pictures=())

    def _search(self, key: Key) -> Search | None:
        settings = self.config.systematics.search
        if key.ant1 == key.ant2:
            auto = self.catalog.load_auto(key.ant1, key.pol, noise=False)
            return None if auto is None else search_auto(auto, settings)
        try:
            baseline = self.catalog.load(key)  # With a run's weights, `find` chooses the same.
        except UnusableBaseline:
            baseline = self.catalog.load(key, noise=False)  # The search needs no noise level.
        return search(
            baseline, build_foregrounds(baseline, self.config.foregrounds).basis, settings
        )


def scan_array(
    sources: list[str],
    output: Path,
    overrides: list[str],
    maps: int,
    autos: bool,
    overwrite: bool = False,
) -> None:
    """Run a scan. Every rank calls this, and rank 0 prints."""
    world = parallel.world()
    with ExitStack() as held:
        job = world.share(lambda: _prepare(sources, output, overrides, overwrite, held))
        _scan(world, job, maps, autos)
    if world.rank == 0:
        print(job.folder.contents(), flush=True)


def _scan(world: parallel.World, job: Job, maps: int, autos: bool) -> None:
    keys = list(job.catalog.keys)
    if autos:
        keys = sorted({*keys, *_auto_keys(job.catalog)})
    draw_all = len(keys) <= maps
    tasks = [(key, draw_all) for key in keys]
    found = {key: result for (key, _), result in parallel.distribute(world, tasks, job.examine)}
    results = {key: result for key in keys if (result := found.get(key)) is not None}
    world.share(lambda: _conclude(results, job.folder))
    if not draw_all:
        # Searching these few again is cheaper than sending every baseline's map to rank 0.
        searched = [key for key in results if not results[key].obstacle]
        best = sorted(searched, key=lambda key: -strength(results[key]))[:maps]
        list(parallel.distribute(world, [(key, True) for key in best], job.examine))


def _prepare(
    sources: list[str], output: Path, overrides: list[str], overwrite: bool, held: ExitStack
) -> Job:
    config, _ = load_config(sources, None, overrides)  # Its notices concern sampling.
    catalog = survey(config)
    for key in catalog.keys:
        _check_size(catalog, key, config)
    folder = held.enter_context(
        scan_folder(output.expanduser().absolute(), _contents(config, catalog), overwrite)
    )
    listed = config.systematics
    if listed.modes or listed.reflections or listed.boxes or listed.baselines:
        print("Note: The scan starts afresh, without the modes that the config lists.")
    for notice in catalog.notices:
        print(f"Note: {notice}", flush=True)
    return Job(config, catalog, folder)


def _contents(config: Config, catalog: Catalog) -> Contents:
    """A scan of the same data may be repeated with other settings of the search."""
    selection = config.data.model_dump(include={"freq_MHz", "lst_hours", "column"})
    return Contents.of(
        {f"data.{name}": value for name, value in selection.items()},
        (one["digest"] for one in catalog.identity if one["key"] == "data.files"),
        {f"searches of {key}": 1 for key in catalog.keys},
    )


def _auto_keys(catalog: Catalog) -> list[Key]:
    """Each feed has its own cable, and in Stokes I their ripples may cancel: search them apart."""
    stored = {number for product in catalog.products.values() for number in product.terms}
    feeds = [name for number, name in AUTO_POLS.items() if number in stored]
    return [Key(antenna, antenna, feed) for antenna in catalog.antennas for feed in feeds]


def _check_size(catalog: Catalog, key: Key, config: Config) -> None:
    layout = catalog.layout(key)
    times, channels = layout.shape
    fields = 5 * estimate_modes(layout, config.foregrounds)
    fields += 12 * config.systematics.search.max_detections
    if (size := 16 * times * channels * fields) > MEMORY_LIMIT_BYTES:
        raise InputError(
            f"A scan of baseline {key}, with {times} times and {channels} channels, needs "
            f"{size / 2**30:.0f} GiB on one rank; the limit is {MEMORY_LIMIT_BYTES // 2**30} GiB. "
            "Narrow data.freq_MHz or data.lst_hours."
        )


def _conclude(results: dict[Key, Search], folder: Folder) -> None:
    if all(result.obstacle for result in results.values()):
        key, result = next(iter(results.items()))
        raise InputError(f"No baseline could be searched. For {key}: {result.obstacle}.")
    antennas = name_antennas(results)
    config = config_text(settings_for(results, antennas), results)
    folder.save(config, results)
    print("\n".join(report_lines(results, antennas, config)), flush=True)
