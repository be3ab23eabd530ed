import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from fiscids_sysid import InputError
from fiscids_sysid.exact.parsing import parse

x, y = sp.symbols("x y")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 2*x^2", 1 + 2 * x**2),
        ("-x^2", -(x**2)),
        ("2^3^2 * x", 512 * x),
        ("x**-2", x**-2),
        ("x/y/2", x / (2 * y)),
        ("x - y - 1", x - y - 1),
        ("0.1*x + 1e-3 + .5", x / 10 + sp.Rational(501, 1000)),
        ("e^x + pi", sp.exp(x) + sp.pi),
        ("ln(x) + arctan(x) + Sin(x)", sp.log(x) + sp.atan(x) + sp.sin(x)),
        ("log(x, 2) + log10(y)", sp.log(x) / sp.log(2) + sp.log(y) / sp.log(10)),
        ("x² − 3·y⁻¹", x**2 - 3 / y),
        ("(x + 1)*(y + 1)", (x + 1) * (y + 1)),
        ("gamma*lambda*I", sp.Mul(*sp.symbols("gamma lambda I"))),
    ],
)
def test_text_reads_as_it_does_on_paper(text, expected):
    assert parse(text) == [expected]


@pytest.mark.parametrize("text", ["x, sin(y)", "[x, sin(y)]", "(x, sin(y))"])
def test_commas_separate_outputs(text):
    assert parse(text) == [x, sp.sin(y)]


def test_a_declared_name_is_not_a_constant():
    assert parse("E*e", ["E"]) == [sp.Symbol("E") * sp.E]


def test_text_is_never_run(tmp_path):
    marker = tmp_path / "ran"
    for text in [f"open('{marker}', 'w')", f"x + __import__('pathlib').Path('{marker}').touch()", "x.__class__"]:
        with pytest.raises(InputError):
            parse(text)
    assert not marker.exists()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("2x", r"product with \*"),
        ("sin x", "in brackets"),
        ("(x + 1", r"'\)' should follow"),
        ("sinn(x)", r"Did you mean sin\?"),
        ("sin(x, y)", "takes 1 argument"),
        ("abs(x)", "not analytic"),
        ("|x|", "not analytic"),
        ("sign(x)", "not analytic"),
        ("Max(x, 0)", "not analytic"),
        ("Piecewise((x, x > 0), (0, True))", "not analytic"),
        ("x if x > 0 else 0", "not analytic"),
        ("gamma(x)", "no known construction"),
        ("zeta(x)", "no known construction"),
        ("x/0", "not a finite real number"),
        ("sqrt(-2)*x", "not a finite real number"),
        ("asin(2)*x", "not a finite real number"),
        ("x^1000000", "too large"),
        ("9^9^9^9", "too large"),
        ("((x^100)^100)^100", "too large"),
        ("exp(1e50*log(2) + x)", "too large"),
        ("exp(exp(exp(exp(10))))", "too large"),
        ("1e999999999", "too large"),
        pytest.param("(" * 5000 + "x" + ")" * 5000, "nested more than", id="brackets"),
        pytest.param("x" + "^x" * 5000, "nested more than", id="powers"),
        pytest.param("x+" * 20000 + "x", "too long", id="length"),
    ],
)
def test_bad_text_is_refused_with_its_cause(text, message):
    with pytest.raises(InputError, match=message):
        parse(text)


@settings(max_examples=200)
@given(
    st.lists(st.sampled_from([*"x10.9e+-*/^(),[] _'", "log(", "exp(", "atan2(", "besselj(", "pi", "tan("]), max_size=12)
)
def test_any_text_gives_expressions_or_an_input_error(pieces):
    try:
        outputs = parse("".join(pieces))
    except InputError:
        return
    assert not any(output.has(sp.nan, sp.zoo, sp.I) for output in outputs)
