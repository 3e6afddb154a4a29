"""Finding out at once whether a saved fit can be used."""

import os
import warnings
import weakref

import jax

from jaxkf._runtime import cluster
from jaxkf.api.predicting import make_forecast
from jaxkf.output.saved import damaged
from jaxkf.output.summaries import fit_overview
from jaxkf.results.fit import FitRecord
from jaxkf.results.tables import stale_locations

# Fits whose estimates are known to suit their model, unlike one that is put together by hand.
sound_fits: weakref.WeakSet[FitRecord] = weakref.WeakSet()


def try_out(fit: FitRecord, path: str | os.PathLike[str]) -> None:
    """Refuse a fit that cannot give its tables and a forecast.

    Only a model's own steps know what its estimates must be, so they are run.
    """
    try:
        with cluster.alone(), jax.enable_x64(True), warnings.catch_warnings(action="ignore"):
            _ = fit_overview(fit), fit.parameters
            fallbacks = make_forecast(fit, None, False, 2, 0).fallbacks
    except Exception as error:
        raise damaged(path) from error
    statuses = zip(fit.estimates.locations, fit.estimates.status, strict=True)
    usable = {name for name, status in statuses if status == "ok"} - {*stale_locations(fit.panel)}
    if usable and usable <= set(fallbacks):
        raise damaged(path)
