import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from fiscids_sysid.exact.algebra.fingerprints import PRIME, Extender, annihilator, dependences, outside


def combination(draw, rows):
    return (draw.integers(1, PRIME, len(rows)).astype(object) @ rows.astype(object) % PRIME).astype(np.int64)


@given(st.integers(1, 30), st.integers(1, 8))
def test_an_extended_span_holds_its_combinations_and_nothing_else(old, new):
    draw = np.random.default_rng([old, new])
    rows = draw.integers(0, PRIME, (old + new + 1, old + new + 3))
    spanning = rows[:-1]
    weights = Extender(np.vstack([rows[:old], rows[:1]]), new).annihilator(spanning[old:])
    assert outside(weights, np.array([combination(draw, spanning), rows[-1]])).tolist() == [False, True]
    assert (weights * weights[-1] % PRIME == -annihilator(spanning) % PRIME).all()


def test_dependences_name_the_functions_that_they_use():
    a, b, c = np.random.default_rng(0).integers(0, PRIME, (3, 10))
    assert dependences([a, b, 2 * a % PRIME, c, (b + c) % PRIME]) == {2: [0], 4: [1, 3]}
