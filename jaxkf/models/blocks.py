"""Going from daily counts to means over blocks of days, and from forecasts of those back to days.

A block of seven days has no weekday pattern, and is the same however a week's count was split
among its reports.
"""

import operator
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray
from numpy.lib.stride_tricks import sliding_window_view

# How many recent blocks lend their day-to-day pattern to a forecast.
_PATTERNS = 8


def key_of(seed: int) -> PRNGKeyArray:
    """`jax.random.key` of a 64-bit seed, without the two programs that it would compile."""
    words: Any = np.array([operator.index(seed)], ">i8").view(">u4").astype(np.uint32)
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def generator(key: PRNGKeyArray, *stream: int) -> np.random.Generator:
    """NumPy's generator for a key. Unlike JAX's, it needs no compiling for each new shape."""
    return np.random.default_rng([*np.asarray(jax.random.key_data(key)).tolist(), *stream])


def first_seen(values: Float[np.ndarray, "location time"]) -> Int[np.ndarray, " location"]:
    """The position of each row's first value."""
    return np.isfinite(values).argmax(axis=1)


def trailing_means(
    values: Float[np.ndarray, "location time"], block: int
) -> Float[np.ndarray, "location time"]:
    """The mean of the values present in the `block` periods that end at each date.

    NaN where there are none, and where the block begins before the series does.
    """
    padded = np.pad(values, ((0, 0), (block - 1, 0)), constant_values=np.nan)
    total = sliding_window_view(np.nan_to_num(padded), block, axis=1).sum(axis=2)
    count = sliding_window_view(np.isfinite(padded), block, axis=1).sum(axis=2)
    whole = np.arange(values.shape[1])[None, :] >= first_seen(values)[:, None] + block - 1
    return np.where(whole & (count > 0), total / np.maximum(count, 1), np.nan)


def shift(
    values: Float[np.ndarray, "location time"], starts: Int[np.ndarray, " location"], length: int
) -> Float[np.ndarray, "location {length}"]:
    """`length` values of each row from its own start on, with NaN outside the row."""
    columns = starts[:, None] + np.arange(length)[None, :]
    inside = (columns >= 0) & (columns < values.shape[1])
    taken = np.take_along_axis(values, np.where(inside, columns, 0), axis=1)
    return np.where(inside, taken, np.nan)


def split_blocks(
    means: Float[np.ndarray, "sample blocks"],
    history: Float[np.ndarray, " time"],
    block: int,
    random: np.random.Generator,
) -> Float[np.ndarray, "sample periods"]:
    """Counts by period: each block's mean times the pattern of a recent block, drawn at random.

    Block totals are kept, and single days get the weekday pattern and scatter of recent reports.
    """
    past = np.maximum(history[len(history) % block :], 0).reshape(-1, block)
    past = past[past.sum(axis=1) > 0][-_PATTERNS:]
    if len(past) < 2:
        return np.repeat(means, block, axis=1)
    totals = past.sum(axis=1)
    # Growth within a past block is not a weekday pattern, and would repeat as a sawtooth.
    patterns = past * np.exp(-np.outer(np.gradient(np.log(totals)), np.arange(block) / block))
    patterns /= patterns.mean(axis=1, keepdims=True)
    # Blocks with far fewer counts than the latest are too noisy to stand for it.
    weights = np.minimum(totals, totals[-1])
    drawn = patterns[random.choice(len(patterns), means.shape, p=weights / weights.sum())]
    return (means[:, :, None] * drawn).reshape(len(means), -1)
