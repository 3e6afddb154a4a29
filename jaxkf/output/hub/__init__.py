"""Forecasts as hubverse model-output files."""

from jaxkf.output.hub.files import check_submission
from jaxkf.output.hub.one_target import write_submission

__all__ = ["check_submission", "write_submission"]
