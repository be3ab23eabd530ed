import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

from fiscids_sysid.machine import compiled, inlined
from fiscids_sysid.machine.formulas import log_of_half_to_one

RNG = np.random.default_rng(0)
POINTS = np.concatenate(
    [RNG.normal(size=400), 200 * RNG.uniform(-1, 1, 392), [0, 1, -1, 800, -800, np.inf, -np.inf, np.nan]]
)
FORMULAS = {
    "exp": lambda x: ca.exp(x),
    "log": lambda x: ca.log(x),
    "wide log": lambda x: ca.log(ca.exp(3 * x) + 1e-300),
    "waves": lambda x: ca.sin(x) * ca.cos(2 * x),
    "corners": lambda x: ca.if_else(x < 0.3, ca.fmax(x, -1), ca.copysign(ca.sqrt(ca.fabs(x)), 1 - x)),
}


@pytest.mark.parametrize("width", [1, 4, 32])
@pytest.mark.parametrize("name", FORMULAS)
def test_a_kernel_gives_what_casadi_gives(name, width):
    x = ca.SX.sym("x")
    function = ca.Function("f", [x], [FORMULAS[name](x)])

    def write(code, count, given, found):
        for i in code.range(0, count, width):
            found[i] = inlined(code, function, [given.vector(i, width)])[0][0]

    found = np.zeros_like(POINTS)
    compiled(write, "i**")(len(POINTS), POINTS, found)
    assert_allclose(found, function(POINTS).full().ravel(), rtol=2e-15, atol=4e-16)


def test_the_short_logarithm_is_right_to_a_rounding_of_one():
    def write(code, count, given, found):
        for i in code.range(count):
            found[i] = log_of_half_to_one(given[i])

    x, found = np.linspace(0.5, 1, 2001), np.zeros(2001)
    compiled(write, "i**")(len(x), x, found)
    assert_allclose(found, np.log(x), rtol=0, atol=2.3e-16)


def test_loops_branches_and_variables_follow_python():
    def write(code, count, order, x, result):
        total = code.variable(0.0)
        for i in code.range(count - 1, -1, -1):
            with code.when(order[i] % 2 > 0):
                total.value = total.value / 2 + x[order[i]]
        result[0] = total.value

    order, x, result, expected = RNG.permutation(9), RNG.normal(size=9), np.zeros(1), 0.0
    compiled(write, "i#**")(9, order, x, result)
    for k in order[::-1][order[::-1] % 2 > 0]:
        expected = expected / 2 + x[k]
    assert result[0] == pytest.approx(expected)
