"""A package imports only from those above it, and no modules import one another."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import hydra_mpi

ROOT = Path(hydra_mpi.__file__).parent
ORDER = """version errors outputs notices numerics config data model parameters likelihood
sampler fitting search instrument array store results checks parallel compat workflow simulate
export plots api commands cli __main__"""
LEVEL = {name: level for level, name in enumerate(ORDER.split())}
#: What `from hydra_mpi import name` stands for.
PUBLIC = {
    "InputError": "errors",
    "__version__": "version",
    "estimate_spectrum": "api",
    "open_run": "results",
    "open_spectrum": "results",
    "sample": "api",
}


def imported(source):
    """Yield the dotted name of everything that is imported, inside functions too."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def backward(package, source):
    ours = [name.split(".")[1] for name in imported(source) if name.startswith("hydra_mpi.")]
    return [name for name in ours if LEVEL[PUBLIC.get(name, name)] > LEVEL[package]]


@pytest.fixture(scope="module")
def modules():
    paths = (path for path in ROOT.rglob("*.py") if path != ROOT / "__init__.py")
    return {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): path.read_text() for path in paths
    }


def test_packages_import_in_order(modules):
    found = {name: backward(name.split(".")[0], source) for name, source in modules.items()}
    assert {name: later for name, later in found.items() if later} == {}


def test_a_late_import_that_points_back_is_seen():
    assert backward("config", "def f():\n    from hydra_mpi.data import survey") == ["data"]
    assert backward("model", "from hydra_mpi import open_run") == ["open_run"]


def test_no_modules_import_one_another(modules):
    def modules_in(source):
        names = {name.removeprefix("hydra_mpi.") for name in imported(source)}
        return (names | {name.rpartition(".")[0] for name in names}) & modules.keys()

    graph = {name: modules_in(source) for name, source in modules.items()}
    assert set(TopologicalSorter(graph).static_order()) == modules.keys()


def test_only_parallel_imports_mpi4py(modules):
    users = {
        name.split(".")[0]
        for name, source in modules.items()
        if any(each.startswith("mpi4py") for each in imported(source))
    }
    assert users == {"parallel"}


def other_commands(name, source):
    own = f"hydra_mpi.{'.'.join(name.split('.')[:2])}."
    found = (f"{each}." for each in imported(source) if each.startswith("hydra_mpi.commands."))
    return [each for each in found if not each.startswith(own)]


def test_no_command_imports_from_another(modules):
    commands = {name: text for name, text in modules.items() if name.startswith("commands.")}
    assert len(commands) > 20
    assert [name for name, source in commands.items() if other_commands(name, source)] == []
    assert other_commands("commands.scan.text", "from hydra_mpi.commands import run")
