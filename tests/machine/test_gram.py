import numpy as np
import pytest
from numpy.testing import assert_allclose

from fiscids_sysid.machine import compiled, once
from fiscids_sysid.machine.gram import add_gram, gram_routine, symmetric, zero_gram

adding = once(lambda: compiled(add_gram, "i*i*ii"))


@pytest.mark.parametrize("size", [1, 2, 5, 12, 13, 26, 77, 300, 301])
@pytest.mark.parametrize("count", [0, 1, 129])
def test_rows_add_up_to_numpys_product_whatever_lies_beside_them(size, count):
    rows, total = np.full((count, size + 9), np.nan), zero_gram(size)
    rows[:, :size] = J = np.random.default_rng(0).normal(size=(count, size))
    for _ in range(2):
        adding()(gram_routine(size), total, size, rows, count, size + 9)
    assert_allclose(symmetric(total), 2 * J.T @ J, atol=1e-11)
