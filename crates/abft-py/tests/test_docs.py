"""The manual: its examples run, its links lead somewhere, and it stays short."""

import re
import subprocess
import sys
from pathlib import Path

import prometheus_client
import pytest

ROOT = Path(__file__).parents[3]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md"), *ROOT.glob("crates/*/README.md")])
FENCE = re.compile(r"^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def blocks(page, language):
    return [code for tag, code in FENCE.findall(page.read_text()) if tag == language]


def each_page(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda it: str(it.relative_to(ROOT)))


@each_page([it for it in PAGES if blocks(it, "python")])
def test_the_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(prometheus_client, "REGISTRY", prometheus_client.CollectorRegistry())
    names = {}
    for code in blocks(page, "python"):
        exec(code, names)


def test_no_example_is_left_out_of_ci():
    """Rust runs as doctests, and `cargo xtask ci c` finds C in the programs that it compiles."""
    included = re.compile(r'include_str!\("(.*\.md)"\)')
    libraries = ROOT.glob("crates/*/src/lib.rs")
    tested = {
        (it.parent / md).resolve() for it in libraries for md in included.findall(it.read_text())
    }
    assert {it for it in PAGES if blocks(it, "rust")} <= tested
    quoting = {it.name for it in PAGES for tag in ("c", "cpp", "cmake") if blocks(it, tag)}
    assert quoting == {"c.md", "fbgemm.md"}
    assert [it.name for it in PAGES for _ in blocks(it, "py")] == ["numpy.md"]  # See test_model.py


def anchors(page):
    headings = re.findall(r"^#+ (.*)", FENCE.sub("", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", it.lower()).replace(" ", "-") for it in headings}


@each_page(PAGES)
def test_the_links_and_paths_lead_somewhere(page):
    text = page.read_text()
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", FENCE.sub("", text)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link
    for path in re.findall(r"[` ]((?:benches|crates|docs|xtask)/[\w./-]+\.(?:py|md|rs|c))\b", text):
        assert (ROOT / path).exists(), path


def test_the_manual_is_short():
    pages = *ROOT.glob("*.md"), *ROOT.glob("docs/*.md")
    assert sum(len(it.read_text().split()) for it in pages) <= 12_000


def test_the_python_reference_is_current():
    subprocess.run([sys.executable, ROOT / "xtask/python_reference.py", "--check"], check=True)
