"""Treat reporting artefacts."""

from dataclasses import replace

import numpy as np

from jaxkf.data.panel import Panel, Treatment


def clean(panel: Panel) -> Panel:
    """Set negative counts aside and share each report among the silent days before it."""
    values = np.where(panel.values < 0, np.nan, panel.values)
    if panel.period_days == 1:
        time = np.arange(values.shape[1])[None, :]
        report = values > 0
        before = np.maximum.accumulate(np.where(report, time, -1), axis=1)
        before = np.pad(before[:, :-1], ((0, 0), (1, 0)), constant_values=-1)
        last = values.shape[1] - 1
        after = np.minimum.accumulate(np.where(report, time, last)[:, ::-1], axis=1)[:, ::-1]
        span = after - before
        share = np.take_along_axis(values, after, axis=1) / span
        values = np.where((share >= 5) & (span <= 14) & (before >= 0), share, values)
        recent = np.take_along_axis(values, np.maximum(before, 0), axis=1)
        values = np.where((share == 0) & (recent >= 5) & (span <= 14), np.nan, values)
    rows, columns = np.nonzero((values != panel.values) & np.isfinite(panel.values))
    dates = list(panel.dates)
    treatments = tuple(
        Treatment(panel.locations[r], dates[c], "revision" if old < 0 else "silent days", old, new)
        for r, c, old, new in zip(
            rows, columns, panel.values[rows, columns], values[rows, columns], strict=True
        )
    )
    return replace(panel, values=values, treatments=treatments)
