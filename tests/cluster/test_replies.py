"""SLURM's replies in the forms that its source gives them, and in some that it does not."""

import pytest

from trajecta.cluster.slurm import replies
from trajecta.cluster.slurm.replies import NoAnswer, NoRoom, SlurmError

FAILED = "sbatch: error: Batch job submission failed: "
POLICY = "Job violates accounting/QOS policy (job submit limit, user's size and/or time limits)"


def test_every_form_of_a_jobs_line_is_read_among_a_sites_own_lines():
    queue = replies.read_queue(
        "Maintenance on Tuesday | see the wiki\n"
        "CLUSTER: big\n\n"
        "12|RUNNING|1-02:03:04|2-00:00:00|2026-01-05T10:00:00|None\n"
        "13_4|PENDING|NOT_SET|UNLIMITED|N/A|ReqNodeNotAvail, UnavailableNodes:n[1-3]\n"
        "14+0|EXPEDITING|INVALID|5:00|Unknown|a | b\n"
        "15|COMPLETING|0:01|5:00|None|None\n"
        "16|OUT_OF_MEMORY|4:00|5:00|N/A|OutOfMemory\n"
    )
    assert (queue.live, queue.unread) == (["12", "13_4", "14+0"], "")
    assert [job.time_left for job in queue.jobs.values()] == [93784, None, None, 1, 240]
    assert [id_ for id_, job in queue.jobs.items() if job.ended] == ["16"]
    assert queue.jobs["14+0"].reason == "a | b"


@pytest.mark.parametrize("said", ["12 RUNNING 0:0", '{"jobs": []}', "12|R|1|2|3|x\n13_[1-5]|PD"])
def test_a_listing_that_cannot_be_read_is_not_taken_for_an_empty_queue(said):
    assert replies.read_queue(said).unread


@pytest.mark.parametrize(
    ("said", "id_"),
    [
        ("12\n", "12"),
        ("12;big\n", "12"),
        ("500 core hours are left\n12\n2 jobs are queued\n", "12"),
        ("Submitted batch job 12 on cluster big\n", "12"),
        ("Thank you\n", None),
    ],
)
def test_a_jobs_id_is_found_or_known_to_be_missing(said, id_):
    assert replies.read_job_id(said) == id_


@pytest.mark.parametrize(
    ("said", "kind"),
    [
        (f"sbatch: error: QOSMaxSubmitJobPerUserLimit; {FAILED}{POLICY}", NoRoom),
        (f"sbatch: error: AssocGrpSubmitJobsLimit; {FAILED}{POLICY}", NoRoom),
        (f"sbatch: error: QOSMaxWallDurationPerJobLimit; {FAILED}{POLICY}", SlurmError),
        (f"{FAILED}Required partition not available (inactive or drain)", NoRoom),
        ("Slurm temporarily unable to accept job, sleeping; sbatch did not answer", NoRoom),
        (f"{FAILED}MaxJobCount limit reached", NoRoom),
        (f"{FAILED}Socket timed out on send/recv operation", NoAnswer),
        (f"{FAILED}Controller is in standby mode, try a different controller", NoAnswer),
        (f"{FAILED}Invalid account or account/partition combination specified", SlurmError),
    ],
)
def test_refusals_that_pass_are_told_from_those_that_do_not(said, kind):
    assert type(replies.failure(said)) is kind


@pytest.mark.parametrize(
    ("reason", "never", "too_long"),
    [
        ("PartitionTimeLimit", True, True),
        ("AssocMaxWallDurationPerJobLimit", True, True),
        ("AssocMaxMemPerJob", True, False),
        (
            "Job's QOS not permitted to use this partition (debug allows long not normal)",
            True,
            False,
        ),
        ("QOSMaxJobsPerUserLimit", False, False),
        ("PartitionDown", False, False),
        ("PartitionNodeLimit", False, False),  # also given when nodes are drained
        ("SomeReasonOfALaterVersion", False, False),
    ],
)
def test_only_a_reason_that_cannot_pass_means_never(reason, never, too_long):
    job = replies.Listing("PENDING", 60, 60, "N/A", reason)
    assert (job.never_starts, job.too_long) == (never, too_long)
