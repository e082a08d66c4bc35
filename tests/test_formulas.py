import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import popfem
from popfem.cases.formulas import Formula
from popfem.cases.syntax import FUNCTIONS
from support import dispersal, interval

X = 0.37
VALUES = {
    "2^3^2": 512,
    "-x^2": -(X**2),
    "2**-x": 2**-X,
    "1 - x - 3 / 4 / 2": 1 - X - 0.375,
    "0 < x < 0.3": 0,
    "3 * (0.3 < x <= 0.37) + (not x > 1 and (x > 5 or x != 2))": 4,
    "where(x > 1, 5, min(3, 2, x, 7) + max(x, 1))": X + 1,
    "lambda * π − x²": 3 * math.pi - X**2,
    "abs(-x) * sign(x - 1) + sqrt(x) + exp(x) + log(x) + log10(x)": -X
    + X**0.5
    + math.exp(X)
    + math.log(X)
    + math.log10(X),
    "sin(x) + 2*cos(x) + 3*tan(x)": math.sin(X) + 2 * math.cos(X) + 3 * math.tan(X),
    "asin(x) + 2*acos(x) + 3*atan(x)": math.asin(X) + 2 * math.acos(X) + 3 * math.atan(X),
    "sinh(x) + 2*cosh(x) + 3*tanh(x)": math.sinh(X) + 2 * math.cosh(X) + 3 * math.tanh(X),
    "atan2(x, -2) + hypot(x, 2) + erf(x) + 2*erfc(x)": math.atan2(X, -2) + math.hypot(X, 2) + 1 + math.erfc(X),
    "besselj(2, 5*x) + 3*bessely(0, x)": special.jv(2, 5 * X) + 3 * special.yv(0, X),
}


@pytest.mark.parametrize("text", VALUES)
def test_values(text):
    assert Formula.of(text)({"x": X, "lambda": 3}) == pytest.approx(VALUES[text], rel=1e-14)


def test_every_function_is_among_the_values():
    assert all(f"{name}(" in " ".join(VALUES) for name in FUNCTIONS)


def test_compiled_formulas_agree_with_numpy():
    smooth = " + ".join(f"({text})" for text in VALUES if "<" not in text)
    rates = {"diffusion": 0, "mortality": 2, "source": f"2 * ({smooth})"}
    case = dispersal({**interval(cells=4), "x": [0.3, 0.4]}, rates, parameters={"lambda": 3}, method={"degree": 6})
    expected = sum(value for text, value in VALUES.items() if "<" not in text)
    assert popfem.run(case).at([X]) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').system('true')", "x.real", "x[0]", "lambda: 1", "1 if x else 2", "2x", "1,5", "x = 1",
        "", "(", "sin(x, 1)", "min(1)", "besselj(x, 1)", "1e999", "x // 2", "x # note", "sin(*x)", "2(x)",
        "(" * 500 + "x" + ")" * 500, "-" * 5000 + "x", "x+" * 6000 + "x",
    ],
    ids=lambda text: text[:20],
)  # fmt: skip
def test_refusals(text):
    with pytest.raises(ValueError, match=r"formula|function|argument|order"):
        Formula.of(text)


def _combine(parts):
    operators = st.sampled_from([("+", np.add), ("-", np.subtract), ("*", np.multiply), ("/", np.divide)])
    binary = st.builds(lambda a, op, b: (f"({a[0]} {op[0]} {b[0]})", op[1](a[1], b[1])), parts, operators, parts)
    unary = st.builds(
        lambda a, f: (f"{f}({a[0]})", getattr(np, f)(a[1])), parts, st.sampled_from(["sin", "abs", "tanh"])
    )
    return binary | unary


_LEAVES = st.just(("x", np.float64(X))) | st.floats(0.1, 9).map(lambda n: (repr(n), np.float64(n)))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@given(st.recursive(_LEAVES, _combine, max_leaves=10))
def test_random_formulas_match_numpy(pair):
    np.testing.assert_equal(float(Formula.of(pair[0])({"x": X})), pair[1])


_WORDS = "x 1 2.5 ( ) , + - * ^ / < == and not min where sin"


@given(st.lists(st.sampled_from(_WORDS.split()), max_size=9))
def test_random_text_is_a_value_or_a_clear_refusal(words):
    try:
        formula = Formula.of(" ".join(words))
    except ValueError as error:
        assert str(error).endswith((".", "?"))
    else:
        assert formula(dict.fromkeys(formula.names, X)).shape == ()
