"""The calibration methods, and all that is needed to write one. See docs/architecture.md."""

from trajecta.pipeline.calibration.context import CampaignView, MethodContext
from trajecta.pipeline.calibration.design import design_jobs
from trajecta.pipeline.calibration.method import Findings, Method, Prediction, Verdict
from trajecta.pipeline.config.methods import METHODS, MethodSettings, register_method
from trajecta.pipeline.core.runs import Jobs
from trajecta.pipeline.plotting.exhibits import exhibit

__all__ = [
    "METHODS",
    "CampaignView",
    "Findings",
    "Jobs",
    "Method",
    "MethodContext",
    "MethodSettings",
    "Prediction",
    "Verdict",
    "design_jobs",
    "exhibit",
    "register_method",
]
