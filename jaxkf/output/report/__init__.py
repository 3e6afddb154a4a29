"""Self-contained HTML pages for forecasts and backtests."""

from jaxkf.output.report.backtest_page import write_backtest_report
from jaxkf.output.report.forecast_page import write_forecast_report

__all__ = ["write_backtest_report", "write_forecast_report"]
