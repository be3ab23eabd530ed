import math
from dataclasses import replace

import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from fiscids_sysid import InputError, exact


@pytest.fixture(scope="module")
def rep():
    return exact.from_expression("atan(x)*y + sqrt(2 + y)", time_budget=0.1)


@pytest.fixture(scope="module")
def sine():
    return exact.Representation(["s", "c"], ["c", "-s"], "s", [0, 1])


def nudged(rep, name, index, by):
    matrix = getattr(rep, name).as_mutable()
    matrix[index % len(matrix)] += by
    return replace(rep, **{name: matrix.as_immutable()})


@settings(max_examples=10)
@given(name=st.sampled_from(["F", "h", "z0"]), index=st.integers(0, 50))
def test_no_changed_entry_is_ever_proved(rep, name, index):
    assert not nudged(rep, name, index, sp.Rational(1, 10**40)).verify().proved


@pytest.mark.parametrize("name", ["F", "h", "z0"])
def test_a_wrong_entry_fails(rep, name):
    checked = nudged(rep, name, 0, sp.Rational(1, 10**5)).verify()
    assert not checked
    assert "fails" in str(checked)


def test_a_wrong_coefficient_fails_with_symbolic_parameters():
    rep = exact.from_expression("log(a + x)", ["x"])
    assert not replace(rep, F=rep.F * sp.Symbol("a")).verify()


def test_without_closed_forms_the_check_is_numerical_and_says_so(sine):
    checked = sine.verify("sin(x)")
    assert checked
    assert not checked.proved
    assert "numerically only" in str(checked)
    assert not sine.verify("x - x^3/6 + x^5/120")


def test_closed_forms_make_a_proof(sine):
    assert sine.verify("sin(x)", solution=["sin(x)", "cos(x)"]).proved
    assert not sine.verify("sinh(x)", solution=["sinh(x)", "cosh(x)"])


def test_a_python_function_can_be_the_reference(sine):
    assert sine.verify(math.sin)
    assert not sine.verify(math.tan)


def test_an_equal_formula_verifies_too():
    assert exact.from_expression("sin(2*x)").verify("2*sin(x)*cos(x)").proved


def test_there_must_be_something_to_compare_with(sine):
    with pytest.raises(InputError, match="no formula"):
        sine.verify()
    with pytest.raises(InputError, match="1 outputs and the formula 2"):
        sine.verify("x, x")
