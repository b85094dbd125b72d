"""The manual's pages, and their blocks of code."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
README = ROOT / "README.md"
PAGES = [README, *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def guides():
    """Return the pages that the README lists as guides."""
    listed = README.read_text("utf-8").split("| Guides |")[1].split("\n\n")[0]
    return [ROOT / path for path in re.findall(r"\]\((docs/.*?)\)", listed)]


def prose(page):
    return FENCE.sub("", page.read_text("utf-8"))


def steps(page):
    """Yield the language and text of each command and each block of Python, in order."""
    for language, block in FENCE.findall(page.read_text("utf-8")):
        if language == "sh":
            for line in block.replace("\\\n", " ").splitlines():
                yield language, " ".join(line.partition("  #")[0].split())
        elif language != "text":
            yield language, block
