"""The docs' examples work, and their links lead somewhere."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)(?: file=(\S+))?\n(.*?)^```", re.MULTILINE | re.DOTALL)


def follow(page, folder):
    """Do as the page says: save its files, and run its commands and code in order."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    printed = []
    for language, file, text in BLOCK.findall((ROOT / "docs" / page).read_text()):
        if file:
            (folder / file).write_text(text)
            continue
        command = {"sh": ["bash", "-e", "-c"], "python": [sys.executable, "-c"]}[language]
        result = subprocess.run(
            [*command, text],
            cwd=folder,
            env=os.environ | {"PATH": path},
            capture_output=True,
            text=True,
        )
        assert result.returncode == 0, result.stderr
        assert not re.search(r"Traceback|\wWarning", result.stderr), result.stderr
        printed.append(result.stdout)
    return printed


def test_the_tutorial_works(tmp_path):
    printed = follow("tutorial.md", tmp_path)
    assert "250 of 250 runs done" in "".join(printed)
    assert len((tmp_path / "matches.csv").read_text().splitlines()) > 10
    assert (tmp_path / "outbreak.html").exists()


def test_a_campaign_built_from_a_plain_function_finds_the_rate(tmp_path):
    (printed,) = follow("commands.md", tmp_path)
    assert float(printed) == pytest.approx(0.2, abs=0.02)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for target, heading in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        file = page.parent / target if target else page
        assert file.exists(), target
        if heading:
            titles = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE)
            assert heading in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_key_in_a_campaign_fragment_exists(page):
    from trajecta.pipeline import Campaign, InputError

    minimal = {"simulator": {"model": "sirs"}}
    for language, _, text in BLOCK.findall(page.read_text()):
        if language == "toml":
            try:
                Campaign(**minimal | tomllib.loads(text))
            except InputError as error:
                # A fragment may lack keys, but may not have wrong ones.
                assert re.search("is required|needs|exactly one of", str(error)), text
