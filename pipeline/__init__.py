"""Campaigns: the file, the observations, the store, the methods and the command line.

Names are imported on first use, so that ``trajecta --help`` and a simulator's process start fast.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from trajecta.pipeline.core.lazy import lazy_names

if TYPE_CHECKING:
    from trajecta.pipeline.campaign import Campaign
    from trajecta.pipeline.core.errors import CampaignError, InputError
    from trajecta.pipeline.methods.posterior.groups import open_posterior
    from trajecta.pipeline.report.exporting import export
    from trajecta.pipeline.report.page import write_report
    from trajecta.pipeline.results.status import read_status
else:
    __getattr__ = lazy_names(
        __name__,
        Campaign="campaign",
        CampaignError="core.errors",
        InputError="core.errors",
        export="report.exporting",
        open_posterior="methods.posterior.groups",
        read_status="results.status",
        write_report="report.page",
    )

__all__ = [
    "Campaign",
    "CampaignError",
    "InputError",
    "export",
    "open_posterior",
    "read_status",
    "write_report",
]
