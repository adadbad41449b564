import datetime
import subprocess
import sys

import pytest
from pydantic import ValidationError

from tests.campaigns import write_campaign
from trajecta.cluster import KINDS, ClusterInputError, describe, settings_class
from trajecta.cluster.roster import Member, Roll
from trajecta.cluster.slurm.commands import job_name
from trajecta.pipeline import Campaign
from trajecta.pipeline.core.errors import InputError

Local, Slurm = KINDS["local"], KINDS["slurm"]


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        (90, 90),
        ("0.5", 0.5),
        ("30m", 1800),
        ("1h 30min", 5400),
        ("2 days", 172800),
        ("1:30", 90),
        ("1-12", 129600),
        (datetime.time(1, 30), 5400),
    ],
)
def test_durations_are_read_as_people_write_them(text, seconds):
    assert Local(run_timeout=text).run_timeout == seconds


@pytest.mark.parametrize(
    ("text", "walltime"),
    [(30, "00:30:00"), ("90s", "00:02:00"), ("36h", "1-12:00:00"), ("2-0:30", "2-00:30:00")],
)
def test_a_walltime_means_what_it_does_to_slurm(text, walltime):
    assert Slurm(walltime=text).walltime == walltime


@pytest.mark.parametrize(
    ("text", "size"), [("4GB", 4 * 10**9), ("4G", 2**32), ("1.5 GiB", 3 * 2**29), (10**9, 10**9)]
)
def test_sizes_follow_their_units(text, size):
    assert Local(run_memory=text).run_memory == size


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"workers": 0}, "greater than or equal to 1"),
        ({"workers": True}, "valid integer"),
        ({"partition": "debug"}, "Extra inputs"),
        ({"run_timeout": "5 fortnights"}, "not a duration"),
        ({"run_timeout": 0}, "greater than 0"),
        ({"walltime": 0}, "more than zero"),
        ({"memory": 4000}, "Give a unit"),
        ({"memory": "1GB", "run_memory": "2GB"}, "more than a whole job"),
        ({"queue": "debug\nrm x"}, "not a name"),
        ({"directives": ["qos=long"]}, "not one sbatch option"),
        ({"directives": ["--qos=long --job-name=mine"]}, "--job-name would keep"),
        ({"skip": ["--gres"]}, "--mem"),
        ({"dashboard": "localhost"}, "not a port"),
    ],
)
def test_a_bad_table_is_refused_with_the_reason(table, message):
    with pytest.raises(ValidationError, match=message):
        Slurm(**table)


def test_a_mistyped_key_of_the_drivers_table_gets_a_suggestion(tmp_path):
    overrides = {"cluster.driver.waltime": "2h"}
    with pytest.raises(InputError, match=r'cluster.driver.waltime: unknown key.*"walltime"'):
        Campaign.from_file(write_campaign(tmp_path), overrides)


def test_an_unknown_kind_is_refused_with_the_choices():
    with pytest.raises(ClusterInputError, match="local, slurm, scheduler"):
        settings_class("pbs")


@pytest.mark.parametrize("given", [9000, ":9000", "9000"])
def test_a_bare_dashboard_port_stays_on_loopback(given):
    assert Local(dashboard=given).dashboard == "127.0.0.1:9000"


def test_the_runs_of_a_job_together_stay_within_its_memory():
    settings = Slurm(cores=4, memory="16G")
    assert 12 * 2**30 < 4 * settings.run_memory < 16 * 2**30
    assert Slurm(skip="--mem").run_memory is None


@pytest.mark.parametrize(
    "settings",
    [Local(), Slurm(walltime="2h", account=1234), KINDS["scheduler"](address="tcp://127.0.0.1:1")],
)
def test_settings_survive_being_stored(settings):
    assert type(settings).model_validate(settings.model_dump(mode="json")) == settings


def test_reading_settings_does_not_load_dask():
    code = "import sys, trajecta.cluster as c; c.KINDS['slurm'](); sys.exit('dask' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_campaigns_of_one_name_in_two_folders_have_different_job_names(tmp_path):
    names = {job_name(tmp_path / side / "flu; $(x).zarr.work", "worker") for side in "ab"}
    assert len(names) == 2
    assert all(name.replace("-", "_").isidentifier() for name in names)


def test_a_machine_without_slurm_says_so(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(ClusterInputError, match=r"sbatch.*not on the PATH"):
        describe(Slurm(interface="lo"), name="flu", directory=tmp_path)


@pytest.mark.parametrize(
    ("recent", "has_worked", "age", "time_left", "due"),
    [
        pytest.param([5] * 9, True, 3000, 600, False, id="short runs go on until late"),
        pytest.param([5] * 9, True, 3550, 50, True, id="but not to the very end"),
        pytest.param([5] * 9 + [600], True, 3000, 600, True, id="room for the longest run"),
        pytest.param([5] * 9 + [3000], True, 600, 3000, False, id="a freak costs half at most"),
        pytest.param([3000] * 9, True, 600, 3000, True, id="long runs get a job each"),
        pytest.param([3500] * 9, False, 100, 3500, False, id="a fresh worker gets its one run"),
        pytest.param([3000] * 9, False, 1, 900, False, id="so does one that came late"),
        pytest.param([3000] * 9, False, 1000, 2600, True, id="an idle one makes way"),
    ],
)
def test_a_worker_drains_when_its_next_run_might_not_fit(recent, has_worked, age, time_left, due):
    member = Member("tls://127.0.0.1:1", "7", age, has_worked=has_worked, draining=False)
    roll = Roll([member], frozenset("7"), len(recent), recent, running=[])
    assert roll.due_to_drain(member, time_left=time_left, lifetime=3600) is due
