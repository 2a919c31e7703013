"""The manual's code blocks run (see support/snippets.py), and its links lead somewhere."""

import argparse
import re
import shutil
from urllib.parse import unquote, urlsplit

import pytest
from markdown_it import MarkdownIt
from support import launch, paths, snippets
from support.solving import rarely

import pbp
from pbp.cli import COMMANDS

ROOT = paths.ROOT
README = ROOT / "README.md"
PAGES = [README, *sorted(ROOT.glob("docs/**/*.md"))]
QUICK_PAGES = [ROOT / "docs/guide" / name for name in ("first-run.md", "python.md")]
MOST_WORDS = 37_000


def name_of(page):
    return str(page.relative_to(ROOT))


def tokens(page):
    return MarkdownIt().enable("table").parse(page.read_text("utf-8"))


def links(page):
    """Each link or image that points into the repository, as a path and a heading's anchor."""
    inline = [child for token in tokens(page) for child in token.children or ()]
    targets = [token.attrs.get("href") or token.attrs.get("src") for token in inline]
    targets += re.findall(r'(?:src|href)="([^"]+)"', page.read_text("utf-8"))
    for url in map(urlsplit, filter(None, targets)):
        if not url.scheme:
            yield (page.parent / unquote(url.path or page.name)).resolve(), unquote(url.fragment)


def anchors(page):
    parsed = tokens(page)
    headings = [parsed[i + 1].content for i, t in enumerate(parsed) if t.type == "heading_open"]
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.fixture(scope="module")
def checkout(tmp_path_factory):
    """What the pages take for granted: the shipped cases, and a result of the jet."""
    folder = tmp_path_factory.mktemp("checkout")
    shutil.copytree(ROOT / "cases", folder / "cases")
    changes = {"mesh.cells": [24, 12], "time.end": 1e-5, "output.snapshots": 1}
    jet = pbp.Case.read("mach2000").replace(changes)
    pbp.run(jet, output=folder / "out/mach2000", quiet=True)
    return folder


@pytest.mark.parametrize(
    "page",
    [p if p in QUICK_PAGES else rarely(p) for p in PAGES if any(snippets.blocks(p))],
    ids=name_of,
)
def test_the_code_blocks_run(page, checkout, tmp_path):
    shutil.copytree(checkout, tmp_path, dirs_exist_ok=True)
    done = launch.run(snippets.__file__, page, cwd=tmp_path)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_the_links_lead_somewhere(page):
    broken = [
        f"{path}#{anchor}"
        for path, anchor in links(page)
        if not path.exists() or (anchor and anchor not in anchors(path))
    ]
    assert not broken


def test_the_readme_lists_every_page():
    assert {page.resolve() for page in PAGES[1:]} <= {path for path, _ in links(README)}


def test_the_manual_stays_short_enough_to_finish():
    assert sum(len(page.read_text("utf-8").split()) for page in PAGES) <= MOST_WORDS


@pytest.mark.parametrize("command", COMMANDS)
def test_every_flag_is_documented(command):
    parser = argparse.ArgumentParser(add_help=False)
    COMMANDS[command].add_arguments(parser)
    manual = (ROOT / "docs/reference/commands.md").read_text("utf-8")
    flags = re.findall(r"--[\w-]+", parser.format_usage())
    assert [flag for flag in flags if f"`{flag}" not in manual] == []
