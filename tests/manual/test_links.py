"""Every link and anchor in the manual resolves, as does every page that the code names."""

import re

import pytest

from tests.manual.pages import PAGES, README, ROOT, prose

LINK = re.compile(r"\]\((?!https?:)([^)#\s]*)(?:#([^)\s]*))?\)")


def anchors(page):
    """Return the anchors that GitHub gives the headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken(page):
    for path, anchor in LINK.findall(prose(page)):
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            yield f"{path}#{anchor}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    assert list(broken(page)) == []


def test_a_broken_link_or_anchor_is_seen(tmp_path):
    page = tmp_path / "a.md"
    page.write_text("# It's `here`\n[a](#its-here) [b](a.md#gone) [c](b.md)")
    assert list(broken(page)) == ["a.md#gone", "b.md#"]


def test_the_readme_lists_every_page():
    assert set(PAGES[1:]) <= {ROOT / path for path, _ in LINK.findall(prose(README))}


def test_the_code_names_only_pages_that_exist():
    named = {
        name
        for pattern in ("hydra_mpi/**/*.py", "hydra_mpi/**/*.html", "benchmarks/*.py", "jobs/*")
        for path in ROOT.glob(pattern)
        for name in re.findall(r"docs/[\w-]+\.md", path.read_text("utf-8"))
    }
    assert named
    assert [name for name in named if not (ROOT / name).exists()] == []
