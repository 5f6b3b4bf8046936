"""The docs point only at things that exist, and so does code that points at the docs."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
CODE = ("agent", "benchmarks", "controller", "deploy", "examples", "proto", "tests", ".ci")
# A page names a source file from the root, or from one of the two packages.
BASES = (ROOT, ROOT / "controller" / "lowgear", ROOT / "agent" / "lowgear_agent")

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(encoding="utf-8"), flags=re.M | re.S)


def links(page):
    return [link for link in re.findall(r"\]\(([^)]+)\)", prose(page)) if "://" not in link]


def anchors(page):
    """As GitHub makes them."""
    headings = re.findall(r"^#+ (.+)", prose(page), flags=re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def exists(link, base):
    path, _, anchor = link.partition("#")
    target = base.parent / path if path else base
    return target.exists() and (not anchor or anchor in anchors(target))


@each_page
def test_links_and_anchors_exist(page):
    assert [link for link in links(page) if not exists(link, page)] == []


@each_page
def test_source_paths_exist(page):
    text = page.read_text(encoding="utf-8")
    paths = re.findall(r"`(\w[\w/]*(?:\.py|\.proto|/))`", text)
    paths += re.findall(rf"(?<![\w./-])(?:{'|'.join(map(re.escape, CODE))})/[\w./-]*\w", text)
    assert [path for path in paths if not any((base / path).exists() for base in BASES)] == []

    modules = re.findall(r"(?<![\w/])(?:benchmarks|tests)(?:\.[a-z_0-9]+)+", text)
    files = [ROOT / module.replace(".", "/") for module in modules]
    assert [file for file in files if not (file.is_dir() or file.with_suffix(".py").exists())] == []


def test_the_index_lists_every_page():
    index = DOCS / "README.md"
    listed = {DOCS / link for link in links(index)}
    assert set(DOCS.rglob("*.md")) - listed == {index}


def test_docs_that_the_code_names_exist():
    files = [ROOT / "Makefile", ROOT / "pyproject.toml"]
    files += [file for folder in CODE for file in (ROOT / folder).rglob("*") if file.is_file()]
    named = {
        link: file
        for file in files
        if "__pycache__" not in file.parts and not any(".egg-info" in p for p in file.parts)
        for link in re.findall(r"\bdocs/[\w./#-]*\w", file.read_text("utf-8", errors="replace"))
    }
    assert named
    assert {link: file for link, file in named.items() if not exists(link, PAGES[0])} == {}
