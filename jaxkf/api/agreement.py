"""Making sure that the processes of a job hold the same inputs, before they divide the work."""

from typing import Any

from jaxkf._runtime import cluster
from jaxkf.data.panel import Panel
from jaxkf.models.base import Estimates


def agree_on(data: Panel, saved: Estimates | None = None, **settings: Any) -> None:
    """Refuse data, settings or a saved fit that differ between processes. Alone, do nothing."""
    if cluster.processes() == 1:
        return
    signals = [(_series(signal), _vintages(signal)) for signal in data.signals.values()]
    parts = {**_series(data), "vintages": _vintages(data), "signals": signals}
    if saved is not None:
        parts = {"saved fit": (parts, saved.locations, dict(saved.local), dict(saved.shared))}
    cluster.agree(parts | settings)


def _series(panel: Panel) -> dict[str, Any]:
    return {
        "locations": list(map(str, panel.locations)),
        "dates": (str(panel.dates[0]), len(panel.dates), panel.period_days),
        "values": (panel.values, panel.ranges, panel.kind, panel.per, panel.cumulative),
        "populations": panel.population,
        "compartments": dict(panel.compartments),
    }


def _vintages(panel: Panel) -> list[str]:
    # One at a time, since they are built when they are asked for.
    return [cluster.digest((str(day), _series(part))) for day, part in panel.vintages.items()]
