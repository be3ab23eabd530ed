import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose

from fiscids_sysid import InputError, exact
from fiscids_sysid.exact import Certificate, construct

CASES = {
    "order 0": (["Y0^2 - 1 - x1"], "sqrt(1 + x1)"),
    "order 2": (["Y2 + Y0"], "sin(x1)"),
    "not linear in the highest derivative": (["Y1^2 + Y0^2 - 1"], "sin(x1)"),
    "orders 0 and 0": (["Y0^2 - 2 - x1*x2"] * 2, "sqrt(2 + x1*x2)"),
    "orders 1 and 2": (["(1 + x1)*Y1 + Y0", "Y2 + Y0"], "cos(x2)/(1 + x1)"),
    "mixed derivatives in the denominator": (["Y0*Y1 - x2/2", "Y0*Y1 - x1/2"], "sqrt(2 + x1*x2)"),
    "three variables": (["Y1 - x2*Y0", "Y1 - x1*Y0", "Y2"], "exp(x1*x2)*(1 + x3)"),
}


@pytest.mark.parametrize("suppress", [False, True])
@pytest.mark.parametrize("has_formula", [True, False])
@pytest.mark.parametrize("case", CASES)
def test_algorithm_1_ends_at_the_function_within_its_bounds(case, has_formula, suppress):
    equations, text = CASES[case]
    variables = sp.symbols(f"x1:{len(equations) + 1}")
    centre, point = [0.25, -0.5, 1][: len(equations)], [0.6, -0.2, 0.3][: len(equations)]
    certificate = Certificate(equations, variables=variables, centre=centre, formula=text)
    if not has_formula:
        certificate = Certificate(equations, certificate.values, variables, centre)
    construction = construct(certificate, suppress_redundant=suppress)
    stages = construction.rational, construction.polynomial, construction.quadratic
    assert construction.dimensions == tuple(stage.n_states for stage in stages)
    assert all(size <= bound for size, bound in zip(construction.dimensions, construction.bounds, strict=True))
    assert suppress or construction.dimensions.rational == construction.bounds.rational
    assert construction.quadratic.kind == "quadratic"
    assert construction.quadratic.verify().proved if has_formula else construction.quadratic.verify()
    assert_allclose(construction.quadratic.to_model()([point]), sp.lambdify(variables, sp.sympify(text))(*point), 1e-10)


def test_outputs_are_stacked():
    certificates = [Certificate.from_expression(text) for text in ("atan(x)", "exp(x)")]
    construction = construct(certificates)
    assert construction.dimensions == tuple(np.sum([construct(each).dimensions for each in certificates], axis=0))
    assert_allclose(construction.quadratic.to_model()([0.8]), [[np.arctan(0.8), np.exp(0.8)]], rtol=1e-10)


@pytest.mark.parametrize("text", ["x^3", "x*y", "x*sin(x)", "1/(1 + x^2)", "tanh(x)", "asin(x)", "x/(1 + y^2)"])
def test_the_search_is_never_larger_than_algorithm_1(text):
    assert exact.from_expression(text).n_states <= construct(Certificate.from_expression(text)).dimensions.quadratic


def test_stacked_certificates_need_one_centre():
    with pytest.raises(InputError, match="centres"):
        construct([Certificate("Y1 - Y0", [1, 1], centre=[c]) for c in (0, 1)])
