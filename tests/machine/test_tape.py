import casadi as ca
import numpy as np
from numpy.testing import assert_allclose

from fiscids_sysid.machine import taped


def test_a_tape_gives_what_casadi_gives():
    x, p = ca.SX.sym("x", 2), ca.SX.sym("p")
    f = ca.vertcat(
        ca.exp(x[0]) * ca.sin(p * x[1]) / (2 + x[0] ** 2), ca.if_else(x[0] < p, ca.fmax(x[1], 0.1), -p), 3, p
    )
    function = ca.Function("f", [x, p], [f, ca.densify(ca.jacobian(f, x))])
    tape, given = taped(function, 11), np.random.default_rng(0).normal(size=(11, 3))
    tape.arguments[0][:], tape.arguments[1][:] = given[:, :2], given[:, 2:]
    tape()
    for found, expected in zip(tape.results, function(given[:, :2].T, given[:, 2:].T), strict=True):
        assert_allclose(found.ravel(), expected.full().ravel("F"), atol=1e-14)


def test_an_operation_that_the_kernel_lacks_gives_no_tape():
    x = ca.SX.sym("x")
    assert taped(ca.Function("f", [x], [ca.erfinv(x)]), 4) is None
