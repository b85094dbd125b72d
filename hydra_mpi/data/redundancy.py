"""Groups of baselines that have one vector, up to its sign."""

import numpy as np

from hydra_mpi.numerics import Index, Real


def redundant_groups(vectors_m: Real, tolerance_m: float) -> list[Index]:
    """Return the rows of (baseline, 3) vectors in each group, the shortest group first.

    A tolerance of 0 leaves each row alone.
    """
    groups = list(np.arange(len(vectors_m))[:, None])
    if tolerance_m > 0 and len(vectors_m) > 1:
        groups = _clusters(vectors_m, tolerance_m)
    return sorted(groups, key=lambda rows: (np.linalg.norm(vectors_m[rows[0]]).round(2), rows[0]))


def _clusters(vectors_m: Real, tolerance_m: float) -> list[Index]:
    from pyuvdata.utils.redundancy import get_baseline_redundancies

    def cluster(vectors_m: Real, on_grid: bool) -> tuple[list[list[int]], Real]:
        rows = np.arange(len(vectors_m))
        return get_baseline_redundancies(
            rows, vectors_m, tol=tolerance_m, include_conjugates=True, use_grid_alg=on_grid
        )[:2]

    # The grid is quick, but may part vectors that are a quarter of the tolerance apart.
    groups, centres_m = cluster(vectors_m, on_grid=True)
    try:
        joined, _ = cluster(centres_m, on_grid=False)
    except ValueError:  # Some are near two groups that are not near each other.
        joined = [[number] for number in range(len(groups))]
    return [np.sort(np.concatenate([groups[number] for number in each])) for each in joined]
