"""Data, styles and scripts joined into one file."""

import base64
import hashlib
import json
import math
import os
from collections.abc import Mapping
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

import numpy as np
import pandas as pd

from jaxkf.output.atomic import atomic_path

_EPOCH = pd.Timestamp("1970-01-01").toordinal()
_SIMULATED = '<p class="banner"><b>Simulated data.</b> These counts describe no real epidemic.</p>'


def write_page(
    path: str | os.PathLike[str],
    script: str,
    data: Mapping[str, Any],
    *,
    title: str,
    headline: str,
    subtitle: str,
    simulated: bool,
) -> Path:
    """Write the page that the asset called `script` draws from `data`."""
    code = "\n".join(map(_asset, ("common.js", "chart.js", "gallery.js", script)))
    code = f'"use strict";\n{code}'
    page = Template(_asset("page.html")).substitute(
        title=escape(title + (" (simulated)" if simulated else "")),
        headline=escape(headline),
        subtitle=escape(subtitle),
        banner=_SIMULATED if simulated else "",
        style=_asset("style.css"),
        script=code,
        script_hash=base64.b64encode(hashlib.sha256(code.encode()).digest()).decode(),
        # With no "<" in it, no name can end the element that holds the data.
        data=json.dumps(_plain(data), separators=(",", ":")).replace("<", "\\u003c"),
    )
    with atomic_path(path) as draft:
        draft.write_text(page, encoding="utf-8", newline="\n")
    return Path(path)


def pack(values: np.ndarray) -> dict[str, Any]:
    """A large array in the compact form that the script's `unpack` reads."""
    with np.errstate(over="ignore"):
        raw = np.asarray(values, dtype="<f4").tobytes()
    return {"shape": values.shape, "base64": base64.b64encode(raw).decode()}


def _plain(value: Any) -> Any:
    """What JSON can hold: dates become days since 1970, and NaN and infinity become null."""
    if isinstance(value, str):
        return value
    if isinstance(value, (float, np.floating)):
        return float(f"{value:.7g}") if math.isfinite(value) else None
    if isinstance(value, pd.Timestamp):
        return value.toordinal() - _EPOCH
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray) and value.ndim == 1:  # Quicker than cell by cell.
        if value.dtype.names:
            return list(zip(*(_plain(value[name]) for name in value.dtype.names), strict=True))
        if value.dtype.kind == "M":
            return value.astype("datetime64[D]").astype(int).tolist()
        value = value.tolist()
    if isinstance(value, list | tuple | np.ndarray | pd.Index | pd.Series):
        return [_plain(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _asset(name: str) -> str:
    return (files("jaxkf.output.report") / "assets" / name).read_text(encoding="utf-8")
