"""How the survey grows with an array, and how much of a file one baseline costs."""

import pickle
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.timing import Row, interleaved, show
from hydra_mpi.config.values import validate
from hydra_mpi.data import Catalog, survey
from tests.data.arrays import bytes_read, write_array


def survey_of(files: list[Path], **data: object) -> Catalog:
    return survey(validate({"data": {"files": files, **data}}))


def measure() -> list[Row]:
    with TemporaryDirectory() as name:
        return survey_growth(Path(name)) + one_baseline(Path(name))


def survey_growth(folder: Path) -> list[Row]:
    small, large = (
        [
            write_array(folder / f"{antennas}-{n}.uvh5", antennas, 2, 8, 2 * n, filled=False)
            for n in range(10)
        ]
        for antennas in (111, 350)
    )
    jobs = (partial(survey_of, files) for files in (small, large, large[:1]))
    few, many, one_file = interleaved(*jobs, repeats=3)
    size = len(pickle.dumps(survey_of(large)))
    return [
        Row("Survey of 61,075 baselines in 10 files", f"{many:.2f} s, {size / 1e6:.1f} MB to send"),
        Row("Survey, 10 × the baselines", f"{many / few:.1f} ×", "linear", many / few < 15),
        Row("Survey, 10 × the files", f"{many / one_file:.1f} ×", "linear", many / one_file < 15),
    ]


def one_baseline(folder: Path) -> list[Row]:
    path = write_array(folder / "array.uvh5", antennas=70, times=20, channels=256, chunks=True)
    counts = [bytes_read()]
    catalog = survey_of([path], baselines=[30, 41])
    counts.append(bytes_read())
    catalog.load(catalog.keys[0])
    counts.append(bytes_read())
    size = path.stat().st_size
    header, data = (counts[1] - counts[0]) / size, (counts[2] - counts[1]) / size
    measured = f"{header:.1%} to survey, {data:.1%} to load"
    work = f"Bytes read for one of 2,415 baselines, of a {size / 1e6:.0f} MB file"
    return [Row(work, measured, "not the file", header + data < 0.1)]


if __name__ == "__main__":
    show(measure())
