"""The campaign's page in the Dask dashboard. Bokeh is loaded when someone first visits it."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from trajecta.cluster.pool import Page
from trajecta.pipeline.matching.comparison import Comparison

if TYPE_CHECKING:
    from bokeh.document import Document


def campaign_page(store: Path, comparison: Comparison) -> Page:
    def draw(document: Document) -> None:
        from trajecta.pipeline.dashboard.page import CampaignPage

        CampaignPage(store, comparison).attach(document)

    return draw
