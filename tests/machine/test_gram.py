from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fiscids_sysid.machine import compiled, once
from fiscids_sysid.machine.gram import add_gram, gram_routine, symmetric, zero_gram

adding = once(lambda by_columns=False: compiled(partial(add_gram, by_columns=by_columns), "i*i*ii"))


@pytest.mark.parametrize("size", [1, 2, 5, 12, 13, 26, 77, 300, 301])
@pytest.mark.parametrize("count", [0, 1, 129])
def test_rows_add_up_to_numpys_product_whatever_lies_beside_them(size, count):
    rows, total = np.full((count, size + 9), np.nan), zero_gram(size)
    rows[:, :size] = J = np.random.default_rng(0).normal(size=(count, size))
    for _ in range(2):
        adding()(gram_routine(size), total, size, rows, count, size + 9)
    assert_allclose(symmetric(total), 2 * J.T @ J, atol=1e-11)


@pytest.mark.parametrize("size", [1, 2, 5, 12, 77, 300, 301])
@pytest.mark.parametrize("count", [0, 8, 136])
def test_columns_add_up_to_numpys_product_whatever_lies_beside_them(size, count):
    columns, total = np.full((size, count + 9), np.nan), zero_gram(size)
    columns[:, :count] = J = np.random.default_rng(0).normal(size=(size, count))
    for _ in range(2):
        adding(True)(gram_routine(size, by_columns=True), total, size, columns, count, count + 9)
    assert_allclose(symmetric(total), 2 * J @ J.T, atol=1e-11)
