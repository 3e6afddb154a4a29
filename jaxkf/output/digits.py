"""Many float32 numbers as text at once, which is ten times as fast as one by one."""

import functools

import numpy as np
from jaxtyping import Float32, UInt8

# Fills a cell to its column's width. UTF-8 has no such byte.
PAD = 0xFF
_GROUP = 10_000
_POWERS = 10.0 ** np.arange(18)


def decimal_cells(values: Float32[np.ndarray, " row"]) -> UInt8[np.ndarray, "row width"]:
    """Each number with the digits needed to read it back exactly, among `PAD`. NaN has none."""
    size = np.abs(values)
    plain = (size >= 1e-7) & (size < 1e6) | (size == 0)
    size = np.where(plain, size, np.float32(1))
    wide = size.astype(float)
    places = 6 - np.floor(np.log10(np.where(size == 0, 1, wide))).astype(int)
    for _ in range(2):  # Seven significant digits, or else eight, or else nine.
        scale = _POWERS[places]
        places += (np.rint(wide * scale) / scale).astype(np.float32) != size
    scale = _POWERS[places]
    digits = np.rint(wide * scale)
    whole = np.floor(digits / scale)
    fraction = (digits - whole * scale).astype(np.int64) * 10 ** (16 - places)

    in_full, no_leading, no_trailing = _groups()
    words = np.empty((len(values), 7), np.uint32)
    high, low = np.divmod(whole.astype(np.int32), _GROUP)
    words[:, 0], words[:, 1] = no_leading[high], np.where(high > 0, in_full[low], no_leading[low])
    for at in range(4):
        unit = _GROUP ** (3 - at)
        group = fraction // unit
        fraction -= group * unit
        words[:, 3 + at] = np.where(fraction > 0, in_full[group], no_trailing[group])
    cells = words.view(np.uint8)
    cells[:, 0] = np.where(np.signbit(values), ord("-"), PAD)
    cells[:, 8:12] = ord("."), PAD, PAD, PAD
    for beside_point in (7, 12):
        cells[cells[:, beside_point] == PAD, beside_point] = ord("0")
    missing = np.isnan(values)
    others = np.flatnonzero(~plain & ~missing)
    cells[missing] = PAD
    cells[others] = text_cells(list(map(str, values[others])), cells.shape[1])
    return cells


def text_cells(texts: list[str], width: int = 0) -> UInt8[np.ndarray, "row width"]:
    """Each text in UTF-8, followed by `PAD` up to `width` or the longest."""
    encoded = [text.encode() for text in texts]
    width = max([width, *map(len, encoded)])
    joined = b"".join([text.ljust(width, bytes([PAD])) for text in encoded])
    return np.frombuffer(joined, np.uint8).reshape(len(texts), width)


@functools.cache
def _groups() -> list[np.ndarray]:
    """The four digits of 0 to 9999 as a word: in full, and without leading or trailing zeros."""
    digits = np.arange(_GROUP)[:, None] // 10 ** np.arange(3, -1, -1)[None] % 10
    shown = True, digits.cumsum(axis=1) > 0, digits[:, ::-1].cumsum(axis=1)[:, ::-1] > 0
    return [
        np.where(x, digits + ord("0"), PAD).astype(np.uint8).view(np.uint32)[:, 0] for x in shown
    ]
