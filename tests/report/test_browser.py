"""The report, as a real browser sees it from the disk."""

import json
import os
import shutil
import subprocess
from urllib.parse import unquote, urlsplit

import pytest

from hydra_mpi.cli import execute
from hydra_mpi.commands.report import site
from tests.plots import making
from tests.report.runs import altered, write_run

MARKUP = "<script>document.title='ran'</script><img src=absent.png> & {{ 7 * 7 }} $\\x{$"
FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--allow-file-access-from-files",
]
# The pages have no script of their own, so this one loads each in a frame and describes it.
INSPECTOR = """<!DOCTYPE html><meta charset="utf-8"><body onload="inspect()">
FRAMES<pre></pre><script>
function inspect() {
  const frames = [...document.querySelectorAll("iframe")];
  const pages = frames.map(frame => frame.contentDocument).map(page => ({
    url: page.URL,
    text: page.body.textContent,
    scripts: page.scripts.length,
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    ids: [...page.querySelectorAll("[id]")].map(element => element.id),
    links: [...page.querySelectorAll("[href]")].map(link => link.href),
    images: [...page.images].map(image => [image.src, image.naturalWidth, image.alt]),
  }));
  document.querySelector("pre").textContent = encodeURIComponent(JSON.stringify(pages));
}
</script>"""


def browse(folder, scratch):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
    if browser is None:
        pytest.skip("chromium is not on PATH")
    frames = [f'<iframe width=1000 src="{p.as_uri()}"></iframe>' for p in folder.glob("*.html")]
    inspector = scratch / "inspector.html"
    inspector.write_text(INSPECTOR.replace("FRAMES", "".join(frames)))
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = [browser, *FLAGS, *as_root, f"--user-data-dir={scratch / 'profile'}", "--dump-dom"]
    dom = subprocess.run(
        [*command, inspector.as_uri()], capture_output=True, text=True, timeout=180, check=True
    ).stdout
    return {p["url"]: p for p in json.loads(unquote(dom.split("<pre>")[1].split("</pre>")[0]))}


def broken(pages, folder):
    files = {path.as_uri() for path in folder.iterdir()}
    found = []
    for page in pages.values():
        found += [source for source, width, alt in page["images"] if not (width and alt)]
        for link in page["links"]:
            target, anchor = link.split("#")[0], urlsplit(link).fragment
            if target not in files or (anchor and anchor not in pages[target]["ids"]):
                found.append(link)
    return found


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    posterior, _ = making.ordinary()

    def problems(writer):
        writer.skip((3, 4, "pI"), f"skip {MARKUP}")
        writer.fail((0, 2, "pI"), 1, f"cause {MARKUP}")
        writer.missing((5, 6, MARKUP), f"missing {MARKUP}")

    posteriors = [
        altered(posterior, (0, 1, "pI")),
        altered(
            posterior, (0, 2, "pI"), warnings=[f"warning {MARKUP}"], notices=[f"note {MARKUP}"]
        ),
    ]
    facts = {
        "notices": [f"run {MARKUP}"],
        "inputs": [{"key": "data.files", "path": MARKUP, "digest": "0"}],
    }
    folder = tmp_path_factory.mktemp("browser") / "a <b> #run"
    write_run(folder, posteriors, problems=problems, facts=facts)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(site, "FRONT_ROWS", 3)
        assert execute(["report", str(folder), "--worst", "1"]) == 0
    # It must open wherever it is copied to.
    return (folder / "report").rename(folder.parent / "moved")


def test_nothing_is_broken_and_text_stays_text(report, tmp_path):
    pages = browse(report, tmp_path)
    front, table, detail = (
        pages[(report / name).as_uri()]
        for name in ("index.html", "baselines-4.html", "0_2_pI.html")
    )
    assert broken(pages, report) == []
    assert [len(page["images"]) for page in (front, table, detail)] == [2, 0, 9]
    assert not any(page["scripts"] or page["overflow"] for page in pages.values())
    for word in ("skip", "cause", "missing", "warning", "note", "run"):
        assert f"{word} {MARKUP}" in front["text"]
    for word in ("cause", "warning", "note"):
        assert f"{word} {MARKUP}" in detail["text"]
    assert "a <b> #run" in front["text"]


@pytest.mark.slow
def test_the_browser_does_notice_what_is_broken(report, tmp_path):
    copy = shutil.copytree(report, tmp_path / "copy")
    (copy / "power.png").write_bytes(b"not a picture")
    (copy / "baselines-4.html").unlink()
    names = {link.split("/")[-1] for link in broken(browse(copy, tmp_path), copy)}
    assert names == {"power.png", "baselines-4.html#baselines"}
