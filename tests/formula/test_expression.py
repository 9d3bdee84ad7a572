"""Spelling, values and derivatives of expressions."""

import numpy as np
import pytest

from gss_py.errors import DataError, FormulaError
from gss_py.formula import Expression, parse
from gss_py.formula.functions import FUNCTIONS

X = np.array([0.13, 0.37, 0.62, 0.88])
Z = np.array([2.0, 0.2, 1.0, 0.5])
COLUMNS = {
    "x": X,
    "z": Z,
    "g": np.array(["a", "b", "a", None], dtype=object),
    "flag": np.array([True, False, True, False], dtype=object),
}


def expression(text, **context):
    return parse(f"({text}) ~ 1", context).response


@pytest.mark.parametrize(
    ("written", "text", "expected"),
    [
        ("np.log( x )", "log(x)", np.log(X)),
        ("2.0*x^2+1", "2 * x**2 + 1", 2 * X**2 + 1),
        ("-x^2", "-x**2", -(X**2)),
        ("(-x)^2", "(-x)**2", X**2),
        ("x^-z^2", "x**(-z**2)", X ** -(Z**2)),
        ("(x^z)^2", "(x**z)**2", (X**Z) ** 2),
        ("x-(z-1)", "x - (z - 1)", X - Z + 1),
        ("I(x+z)/(`z`*2)", "(x + z) / (z * 2)", (X + Z) / (Z * 2)),
        ("z %% 2", "z % 2", Z % 2),
        ("numpy.sin(np.pi*x)", "sin(np.pi * x)", np.sin(np.pi * X)),
        ("x > .2 & z >= 1", "(x > 0.2) & (z >= 1)", [0, 0, 1, 0]),
        ("!x > .2 | ~flag", "~(x > 0.2) | ~flag", [1, 1, 0, 1]),
        ("g=='a'", 'g == "a"', [1, 0, 1, np.nan]),
        ("ifelse(flag, x, 0)", "where(flag, x, 0)", X * [1, 0, 1, 0]),
        ("pmax(round(x, 1), .3)", "maximum(round(x, 1), 0.3)", [0.3, 0.4, 0.6, 0.9]),
        ("log(z - 1) >= 0", "log(z - 1) >= 0", [1, np.nan, 0, np.nan]),
        ("z > 1 & log(z-1) >= 0", "(z > 1) & (log(z - 1) >= 0)", [1, 0, 0, 0]),
        ("x * 9^9^9^9", "x * 9**9**9**9", X * np.inf),
    ],
)
def test_spelling_and_value(written, text, expected):
    parsed = expression(written)
    assert parsed.text == text
    assert {parsed} == {expression(text)}
    values = parsed.evaluate(COLUMNS)
    assert values.dtype == np.float64
    np.testing.assert_allclose(values, expected)
    assert parsed.evaluate({name: column[:0] for name, column in COLUMNS.items()}).shape == (0,)


def test_labels_pass_through():
    assert list(expression("C(g)").evaluate(COLUMNS)) == ["a", "b", "a", None]
    assert list(expression("where(x > 0.5, 'high', g)").evaluate(COLUMNS)) == ["a", "b", "high", "high"]


def test_context_functions_get_copies_and_plain_constants():
    def shift(values, times, by):
        for _ in range(times):
            values += by
        return values

    columns = {"x": X.copy()}
    np.testing.assert_allclose(expression("f(x, 2, by=c)", f=shift, c=0.5).evaluate(columns), X + 1)
    np.testing.assert_array_equal(columns["x"], X)


@pytest.mark.parametrize(
    ("text", "f", "message"),
    [
        ("log(g)", None, r"log\(g\) needs numbers"),
        ("g + g", None, "g holds labels"),
        ("x == 'a'", None, "with a label"),
        ("flog", None, "Did you mean 'flag'"),
        ("f(x)", np.sum, r"f\(x\) gave an array of shape \(\)"),
        ("f(x)", lambda x: 1 / 0, r"f\(x\) could not be computed: ZeroDivisionError"),
        ("f(x)", lambda x: x * 1j, "complex"),
    ],
)
def test_data_errors(text, f, message):
    with pytest.raises(DataError, match=message):
        expression(text, f=f).evaluate(COLUMNS)


ARGUMENTS = {1: "x^2", 2: "x^2, z * x", 3: "x^2, z * x, x + 0.1"}
EVERY_FUNCTION = [
    "arccosh(x + 1)" if name == "arccosh" else f"{name}({ARGUMENTS[function.arities[0]]})"
    for name, function in FUNCTIONS.items()
]
ARITHMETIC = [
    "x * z - x / (z + x)",
    "-x^3",
    "z^x",
    "x^x",
    "(x - 1)^(1 + 1)",
    "z % x",
    "z // x",
    "x * (x > 0.5)",
]


@pytest.mark.parametrize("text", EVERY_FUNCTION + ARITHMETIC)
def test_derivatives_match_finite_differences(text):
    current, step = expression(text), 1e-6
    for _ in range(3):
        above, below = (current.evaluate({"x": X + shift, "z": Z}) for shift in (step, -step))
        current = current.derivative("x")
        difference = (above - below) / (2 * step)
        np.testing.assert_allclose(current.evaluate(COLUMNS), difference, rtol=1e-5, atol=1e-6)
        if current.columns:
            assert expression(current.text) == current


def test_constant_derivatives():
    second = expression("x^(1 + 1)").derivative("x").derivative("x")
    assert (second.columns, second.is_zero) == ((), False)
    assert second.evaluate({}).shape == ()
    assert second.evaluate({}) == 2
    assert second.derivative("x").is_zero
    assert expression("f(z)", f=np.cbrt).derivative("x").is_zero


def test_what_has_no_derivative():
    with pytest.raises(FormulaError, match=r"root\(\) comes from the context"):
        expression("1 + root(x)", root=np.cbrt).derivative("x")
    with pytest.raises(FormulaError, match="is a factor"):
        expression("C(x)").derivative("x")


def test_arithmetic_drops_zeros_and_ones():
    x, zero, one = Expression.of_column("x"), Expression.constant(0), Expression.constant(1)
    assert one * x + zero * x == x
    assert (x * zero).is_zero
    assert ((x + one) * (one + one)).text == "(x + 1) * 2"
