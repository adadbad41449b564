"""Bad input gets one message that names the key, before any work starts."""

import pytest

from tests.campaigns import CAMPAIGN, snapshot, write_campaign, write_model
from trajecta.pipeline import Campaign, InputError
from trajecta.pipeline.config.file import parse_overrides


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("method.tolerence=1", 'method.tolerence: unknown key. Did you mean "tolerance"'),
        ("desing.points=1", 'desing: unknown key. Did you mean "design"'),
        ("cluster.worker=1", 'cluster.worker: unknown key. Did you mean "workers"'),
        ("simulator.times.end=5", "simulator.times.end: unknown key"),
        ("simulator.times.step=0", "simulator.times.step: expected greater than 0, but got 0"),
        (
            "method.name=ensembel",
            'method.name: "ensembel" is not a method. Did you mean "ensemble"',
        ),
        ("method.scale=ln", 'method.scale: expected "log", "sqrt" or "raw", but got "ln"'),
        ("method.tolerance=-1", "method.tolerance: expected greater than 0"),
        ("method.tolerance={case=1}", 'method.tolerance: "case" is not an observed series'),
        ("method.runs=5", "method.runs: 5 is fewer than the design's 8 points"),
        ("design.points=many", 'design.points: expected a valid integer, but got "many"'),
        ("design=3", "design: expected a table"),
        ("parameters.rate.low=0.9", r"parameters.rate: low \(0.9\) is above high \(0.5\)"),
        ("parameters.rate={low=1}", "parameters.rate.high: this key is required"),
        ("parameters.rate=0.3", "parameters.rate: .*simulator.fixed"),
        (
            "parameters.rate={low=0,high=1,log=true}",
            "parameters.rate: log = true needs low above 0",
        ),
        ("parameters.rate.high=nan", "parameters.rate.high: expected a finite number"),
        ("simulator.fixed.rate=1", "parameters.rate: it is in simulator.fixed too"),
        ("simulator.outputs.seed=level", 'simulator.outputs: "seed" cannot name an array'),
        ("simulator.outputs={case='level'}", 'observations.cases: .*Did you mean "case"'),
        ("simulator.function=missing.py:run", "simulator.function: .*missing.py"),
        ("observations.cases.file=gone.csv", "observations.cases: .*gone.csv"),
        ("observations.cases.column=Casess", 'observations.cases.column: .*Did you mean "cases"'),
        ("simulator.times.stop=6", "observations.cases.*simulated"),
        ("design={file='cases.csv'}", "design.file: .*rate"),
        ("store=cases.csv", ".*cases.csv is not a Trajecta store"),
        ("store=.", ".* is not a Trajecta store"),
    ],
)
def test_a_fault_is_named_and_nothing_is_written(tmp_path, setting, message):
    file = write_campaign(tmp_path)
    before = snapshot(tmp_path)
    with pytest.raises(InputError, match=f"toy.toml: {message}"):
        Campaign.from_file(file, parse_overrides([setting])).run()
    assert snapshot(tmp_path) == before


def test_broken_toml_shows_its_line(tmp_path):
    file = write_campaign(tmp_path)
    file.write_text(CAMPAIGN.replace('"ensemble"', "“ensemble”"))
    with pytest.raises(InputError, match=r"(?s)name = “ensemble”.*straight quotes"):
        Campaign.from_file(file)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_campaign_file_may_come_from_windows(tmp_path, encoding):
    file = write_campaign(tmp_path)
    plain = Campaign.from_file(file).settings
    file.write_bytes(CAMPAIGN.replace("\n", "\r\n").encode(encoding))
    assert Campaign.from_file(file).settings == plain


@pytest.fixture(scope="module")
def finished(tmp_path_factory, client):
    file = write_campaign(tmp_path_factory.mktemp("finished"))
    Campaign.from_file(file).run(client, quiet=True)
    return file


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("simulator.function=model.py:growth", "simulator: it is .*growth"),
        ("simulator.times.stop=12", "simulator.times: the campaign has 0, 1, 2, ..., 12"),
        (
            "simulator.fixed.delay=2",
            "simulator.fixed.delay: it is 2, but in the store it is not set",
        ),
        ("simulator.outputs={cases='level'}", "simulator.outputs: the campaign has cases, but"),
        ("parameters.more=[0,1]", "parameters: the campaign has rate, size, more"),
        ("parameters.rate.high=0.4", "parameters.rate: the range is 0.1 to 0.4.*another campaign"),
        ("parameters.rate.high=0.6", "parameters.rate: the range is 0.1 to 0.6.*--widen"),
    ],
)
def test_a_store_from_another_campaign_is_refused_by_name(finished, setting, message):
    before = snapshot(finished.parent)
    campaign = Campaign.from_file(finished, parse_overrides([setting]))
    for action in (campaign.run, campaign.check):
        with pytest.raises(InputError, match=message):
            action()
    assert snapshot(finished.parent) == before


def test_harmless_changes_keep_the_store_and_a_changed_model_does_not(tmp_path, client):
    file = write_campaign(tmp_path)
    Campaign.from_file(file).run(client, quiet=True)
    write_model(tmp_path, "pass  # only a comment")
    reordered = {"parameters": {"size": [5, 30], "rate": [0.1, 0.5]}, "design.points": 12}
    runs = Campaign.from_file(file, reordered).run(client, quiet=True, widen=True)["runs"].load()
    assert runs["parameter"].values.tolist() == ["rate", "size"]
    assert runs["x"].values[:, 0].max() <= 0.5 < 20 < runs["x"].values[:, 1].max()
    write_model(tmp_path, "seed += 1")
    with pytest.raises(InputError, match=r"source of .* has changed.*differs: cases at time 0"):
        Campaign.from_file(file, reordered | {"design.points": 20}).run(client, quiet=True)
    assert Campaign.from_file(file, reordered).status().done == 36
    assert not Campaign.from_file(file, reordered).replay(0).identical


@pytest.mark.parametrize(
    ("before", "warning"),
    [("seed = 1", "ignores its seed"), ("seed = None", "two different answers"), ("pass", None)],
)
def test_check_warns_of_a_misused_seed(tmp_path, before, warning):
    file = write_campaign(tmp_path, before)
    files = snapshot(tmp_path)
    result = Campaign.from_file(file).check()
    assert [warning in text for text in result.warnings] == ([True] if warning else [])
    assert "about 24 runs" in str(result)
    assert snapshot(tmp_path) == files
