"""How far does each threshold in `hydra_mpi/array/` move a limit, at a third and at three times?

    python -m benchmarks.thresholds [NAME ...]

Every number that a module there names in capitals is varied, on a small imperfect array with a
faint EoR, and on the same with a bright one. Those that move a limit by 5%, or change which bins
are quotable, are printed.
"""

import pkgutil
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from importlib import import_module
from inspect import getsource
from re import MULTILINE, search
from unittest.mock import patch

import numpy as np

import hydra_mpi.array
from benchmarks import imperfect as sim
from benchmarks.limits import analyse

ARRAY = sim.Array(layout=sim.grid(1, 4), times=32, channels=48)
FAULTS = [
    sim.amplitude_scatter(0.08),
    sim.nightly_phases(0.2),
    sim.phase_jitter(0.1),
    sim.position_errors(0.03),
    sim.flagged(0.03),
    sim.rough_antenna(0, 3e-4),
]
SECTIONS = {"spectrum": {"delay_edges_ns": [700, 1400, 2700, 4000]}}
NOTABLE = 0.05
#: Constants of nature and of mathematics, and lengths of lists and of chunks.
NOT_THRESHOLDS = {"SIDEREAL_DAY_S", "CELL_S", "HALF_MAXIMUM", "CHUNK", "MOST_NAMED"}


def thresholds() -> Iterator[tuple[str, str, float]]:
    for found in pkgutil.walk_packages(hydra_mpi.array.__path__, "hydra_mpi.array."):
        module = import_module(found.name)
        for name, value in vars(module).items():
            if name.isupper() and type(value) in (int, float) and name not in NOT_THRESHOLDS:
                is_own = search(
                    rf"^([A-Z_]+, )*{name}(, [A-Z_]+)* = ", getsource(module), MULTILINE
                )
                if is_own:
                    yield found.name, name, value


def with_value(name: str, old: float, new: float, nights: list):
    """Analyse with the constant changed in every module that holds it."""
    ours = [module for key, module in sys.modules.items() if key.startswith("hydra_mpi.")]
    with ExitStack() as stack:
        for module in ours:
            if vars(module).get(name) is old:
                stack.enter_context(patch.object(module, name, new))
            if module.__name__.startswith("hydra_mpi.array."):
                for cached in filter(
                    lambda one: hasattr(one, "cache_clear"), vars(module).values()
                ):
                    cached.cache_clear()
                    stack.callback(cached.cache_clear)
        return analyse(nights, SECTIONS)


def main(names: list[str]) -> None:
    skies = {eor: sim.observe(replace(ARRAY, eor=eor), FAULTS).nights for eor in (0.003, 1.0)}
    usual = {eor: analyse(nights, SECTIONS) for eor, nights in skies.items()}
    chosen = [one for one in thresholds() if not names or one[1] in names]
    for module, name, value in chosen:
        for new in (value / 3, 3 * value):
            new = max(1, round(new)) if isinstance(value, int) else new
            for eor, nights in skies.items():
                label = f"{module.removeprefix('hydra_mpi.array.')}.{name} = {new:.3g}, P = {eor}:"
                try:
                    found = with_value(name, value, new, nights)
                except (ValueError, IndexError, ArithmeticError) as error:
                    print(label, f"no result ({error})"[:100], flush=True)
                    continue
                both = found.quotable & usual[eor].quotable
                ratios = (found.upper_limit / usual[eor].upper_limit)[both]
                if (found.quotable != usual[eor].quotable).any() or np.any(
                    abs(ratios - 1) > NOTABLE
                ):
                    print(
                        label,
                        "limits times",
                        ratios.round(2),
                        "quotable",
                        found.quotable,
                        flush=True,
                    )
    print(f"Varied {len(chosen)} thresholds.")


if __name__ == "__main__":
    main(sys.argv[1:])
