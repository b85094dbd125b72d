"""Arguments that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

Sources = Annotated[
    list[str],
    typer.Argument(
        metavar="[CONFIG.yaml] [FILE...]",
        help="A config file, visibility files, or a config that names no files and the files.",
        show_default=False,
    ),
]
Output = Annotated[
    Path | None,
    typer.Option("--output", "-o", metavar="DIR", help="Where the results go (output.dir)."),
]
Overrides = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="SECTION.KEY=VALUE", help="Set a config key, as YAML. May be repeated."
    ),
]
RunDirectory = Annotated[
    Path, typer.Argument(metavar="DIR", help="The directory of the results.", show_default=False)
]
TimeLimit = Annotated[
    str | None,
    typer.Option(
        metavar="SECONDS|HH:MM:SS",
        help="Stop with status 75 before this much time has passed. A Slurm job's own limit is "
        "found without it.",
    ),
]
Overwrite = Annotated[
    bool,
    typer.Option("--overwrite", help="Replace an earlier result that is different or holds more."),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON, for scripts.")]
