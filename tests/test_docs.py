"""The docs' examples work, and their links lead somewhere."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

from trajecta.pipeline import Campaign, InputError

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


def names_made_by(page):
    """Run a page's Python, and give what it defined."""
    names = {}
    for language, _, text in BLOCK.findall((ROOT / "docs" / page).read_text()):
        if language == "python" and not text.rstrip().endswith("..."):
            exec(text, names)
    return names


def test_the_sampler_alone_gives_the_conjugate_posterior():
    assert names_made_by("bayesian.md")["draws"].mean() == pytest.approx(3 / 5, abs=0.03)


def test_the_search_alone_matches_many_seeds():
    assert len(names_made_by("search.md")["search"].history.matched_seeds()) > 20


def test_a_built_in_model_branches_at_day_60():
    names = names_made_by("models.md")
    for branch in ("what_if", "another_future"):
        same = names[branch]["in_hospital"] == names["run"]["in_hospital"]
        assert same[:61].all()
        assert not same.all()


def test_the_function_shown_is_a_simulator():
    cases = names_made_by("simulators.md")["run"]({"growth": 0.1}, 1, np.array([10.0, 60.0]))
    assert cases["cases"][-1] == pytest.approx(np.exp(0.1 * np.arange(61)).sum(), rel=0.05)


def test_a_store_is_read_and_drawn(tmp_path, monkeypatch, client):
    monkeypatch.chdir(tmp_path)
    campaign = Campaign(
        store="chicago.zarr",
        simulator={"model": "chicago_seir", "times": range(41)},
        parameters={"transmission": (0.9, 1.1)},
        observations={"hospitalizations": {"times": [30], "values": [500]}},
        method={"name": "ensemble", "runs": 20, "tolerance": 5},
        forecast={"samples": 20},
        scenarios={"reopening": {"scale": {"transmission": 1.5}}},
    )
    campaign.run(client, quiet=True)
    campaign.forecast(40, client, quiet=True)
    assert names_made_by("store.md")["done"].sizes["run"] == 20
    names_made_by("report.md")
    assert Path("icu.pdf").read_bytes().startswith(b"%PDF")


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
    minimal = {"simulator": {"model": "sirs"}}
    for language, _, text in BLOCK.findall(page.read_text()):
        if language == "toml":
            try:
                Campaign(**minimal | tomllib.loads(text))
            except InputError as error:
                # A fragment may lack keys, but may not have wrong ones.
                assert re.search("is required|needs|exactly one of", str(error)), text


def test_the_worked_method_is_the_one_that_the_contract_suite_runs():
    code = (ROOT / "tests/rejection.py").read_text()
    assert code in (ROOT / "docs/architecture.md").read_text()
