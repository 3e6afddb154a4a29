import jax
import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

from jaxkf.models.blocks import key_of, shift, split_blocks, trailing_means

series = st.lists(st.integers(-5, 90) | st.just(np.nan), min_size=1, max_size=30)


@given(series, st.integers(1, 7))
def test_trailing_means_equal_pandas_once_a_whole_block_has_passed(values, block):
    values = pd.Series([np.nan, 1, *values])
    expected = values.rolling(block, min_periods=1).mean().where(values.index >= block)
    np.testing.assert_allclose(
        trailing_means(values.to_numpy()[None], block)[0], expected, atol=1e-9
    )


def test_shift_pads_both_ends():
    moved = shift(np.array([[1.0, 2, 3], [4, 5, 6]]), np.array([1, -1]), 3)
    np.testing.assert_array_equal(moved, [[2, 3, np.nan], [np.nan, 4, 5]])


@given(series, st.integers(1, 7))
def test_splitting_keeps_block_totals(history, block):
    means = np.array([[3.0, 0.0], [1.0, 8.0]])
    days = split_blocks(means, np.array(history, float), block, np.random.default_rng(0))
    assert (days >= 0).all()
    np.testing.assert_allclose(days.reshape(2, 2, block).mean(axis=2), means)


def test_splitting_continues_the_weekday_pattern():
    days = np.resize([0.0, 1, 1, 1, 1, 1, 2], 31)
    split = split_blocks(np.ones((1, 1)), days[:24], 7, np.random.default_rng(0))
    np.testing.assert_allclose(split[0], days[24:])


def test_steady_growth_is_not_taken_for_a_weekday_pattern():
    split = split_blocks(np.ones((3, 1)), 1.2 ** np.arange(28), 7, np.random.default_rng(0))
    np.testing.assert_allclose(split, 1)


@given(st.integers(-(2**63), 2**63 - 1))
def test_a_seed_gives_the_key_that_jax_would(seed):
    with jax.enable_x64(True):
        assert key_of(seed) == jax.random.key(seed)
