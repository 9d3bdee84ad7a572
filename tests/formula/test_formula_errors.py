"""Each mistake in a formula: what the carets mark, and what the message says."""

import contextlib
import random

import numpy as np
import pytest

from gss_py.errors import FormulaError
from gss_py.formula import parse

MISTAKES = [
    ("s(x)", "s(x)", "needs '~'"),
    ("y = s(x)", "=", "needs '~'"),
    ("~ s(x)", "~", "response is missing"),
    ("y ~ a ~ b", "~", "one '~'"),
    ("y ~", "", "term is missing"),
    ("y ~ s(a) + * s(b)", "*", "term is missing"),
    ("y ~ s(a) s(b)", "s", "'+' is missing"),
    ("y ~ s(a), s(b)", ",", "joined with '+'"),
    ("y ~ s(a + s(b)", "(", "never closed"),
    ("y ~ s(a))", ")", "no opening bracket"),
    ("y ~ s(`a)", "`", "never closed"),
    ("y ~ s(body mass)", "body mass", "`body mass`"),
    ("y ~ dose-mg", "mg", "backticks"),
    ("y ~ s('x')", "'x'", "never in quotation marks"),
    ("y ~ .", ".", "Name each term"),
    ("y ~ x + 1 | g", "|", "(1 + x | g)"),
    ("y ~ (1 | g | h)", "|", "one group"),
    ("y ~ (0 | g)", "(0 | g)", "effects that vary"),
    ("y ~ (1 | s(g))", "s(g)", "column of groups"),
    ("y ~ x * (1 | g)", "(1 | g)", "interaction"),
    ("y ~ (s(x, by=z) | g)", "z", "by="),
    ("y ~ x > 0", ">", "I(x > 0)"),
    ("y ~ x + x^2", "x^2", "I(x**2)"),
    ("y ~ 2*x", "2", "inside I()"),
    ("y ~ (a + b)**0.5", "0.5", "whole number"),
    ("y ~ a:-b", "-", "cannot follow"),
    ("y ~ a*offset(n)", "offset(n)", "on its own"),
    ("y ~ a:1", "1", "cannot be part of an interaction"),
    ("y ~ s(x1) - s(x2)", "s(x2)", "Did you mean 's(x1)'"),
    ("y ~ s(x) + s(x, m=3)", "s(x)", "twice, with different options"),
    ("y ~ ti(a, b) + ti(b, a, m=1)", "b", "twice, with different options"),
    ("y ~ C(g, levels=[1, 2]) + x:C(g, levels=[2, 1])", "[2, 1]", "other levels"),
    ("y ~ ti(a, a)", "a", "itself"),
    ("y ~ s(a):s(a)", "s(a):s(a)", "itself"),
    ("log(y) ~ s(y)", "s(y)", "cannot also be a predictor"),
    ("y ~ s(x, m=5)", "s(x, m=5)", "from 1 to 4"),
    ("y ~ s(x, m=11)", "11", "1, 2, 3, 4"),
    ("y ~ s(x, m=True)", "True", "1, 2, 3, 4"),
    ("y ~ s(x, m=auto)", "auto", "quotation marks"),
    ("y ~ s(x, m=1, m=2)", "m", "twice"),
    ("y ~ s(x, 10)", "10", "are named"),
    ("y ~ s(x, k=2)", "s(x, k=2)", "k=3 or more"),
    ("y ~ s(x, m=4) + ti(x, z, k=4)", "x", "k=5 or more"),
    ("y ~ te(a, b, k=c(5, 6))", "c(5, 6)", "ti(s(a, k=3)"),
    ("y ~ s(x, domain=(1, 0))", "(1, 0)", "lower first"),
    ("y ~ s(x, domain=(0, 9**9**9))", "(0, 9**9**9)", "finite"),
    ("y ~ s(x, domain=('May', 'June'))", "('May', 'June')", "ISO dates"),
    ("y ~ s(x, domian=(0, 1))", "domian", "Did you mean 'domain'"),
    ("y ~ s(x, bs='cc')", "bs", "period=24"),
    ("y ~ s(g, bs='re')", "bs", "random intercept"),
    ("y ~ s(x, sp=1)", "sp", "smoothing="),
    ("y ~ s(x, shape='incresing')", "'incresing'", "Did you mean 'increasing'"),
    ("y ~ s(x, shape='monotone')", "'monotone'", "which way"),
    ("y ~ s(x, shape=('convex', 'concave'))", "('convex', 'concave')", "only a straight line"),
    ("y ~ s(x, shape='convex', m=1)", "s(x, shape='convex', m=1)", "second derivative"),
    ("y ~ s(x, period=1, shape='convex')", "s(x, period=1, shape='convex')", "no ends"),
    ("y ~ s(x, z, shape='convex')", "s(x, z, shape='convex')", "constraints="),
    ("y ~ te(x, z, shape='convex')", "shape", "is a surface"),
    ("y ~ s(x, by=x)", "x", "itself"),
    ("y ~ s(x, by=2)", "2", "is a constant"),
    ("y ~ s(x, by=y)", "y", "cannot also be a predictor"),
    ("y ~ s(x, by=z):w", "z", "no other unpenalised margin"),
    ("y ~ ti(s(x, by=z), w)", "by", "ti(a, b, by=z)"),
    ("y ~ s(a, a)", "a", "twice"),
    ("y ~ ti(s(a, b), a)", "a", "two margins"),
    ("y ~ s(a, b, m=1)", "s(a, b, m=1)", "2m must exceed 2"),
    ("y ~ s(a, b, k=3)", "s(a, b, k=3)", "k=4 or more"),
    ("y ~ s(a, b, period=1)", "s(a, b, period=1)", "takes one variable"),
    ("y ~ s(a, b, domain=(0, 1))", "s(a, b, domain=(0, 1))", "no part in a thin-plate spline"),
    ("y ~ s(a, b, scale=2)", "2", "True"),
    ("y ~ s(a, scale=True)", "s(a, scale=True)", "no part in a polynomial spline"),
    ("y ~ s(a, period=0)", "0", "positive"),
    ("y ~ s(t) + s(t, period=12)", "s(t)", "s(t % 12, period=12)"),
    ("y ~ s(a, kind='sphere')", "s(a, kind='sphere')", "two variables"),
    ("y ~ s(a, b, kind='sphere', m=1)", "s(a, b, kind='sphere', m=1)", "from 2 to 4"),
    ("y ~ s(a, b, kind='spere')", "'spere'", "Did you mean 'sphere'"),
    ("y ~ s(a, b, range=1)", "s(a, b, range=1)", 'add kind="matern"'),
    ("y ~ s(a, kind='matern', nu=0)", "0", "0.25 to 10"),
    ("y ~ s(a, kind='matern', range=-1)", "-1", "positive"),
    ("y ~ s(a, kind='matern', m='auto')", "s(a, kind='matern', m='auto')", "drift"),
    ("y ~ s(a, kernel=f)", "f", "context"),
    ("y ~ s(a, operator=3)", "3", "polynomial in D"),
    ("y ~ s(a, operator=D - D)", "D - D", "polynomial in D"),
    ("y ~ s(a, operator=1 / D)", "1 / D", "polynomial in D"),
    ("y ~ s(a, operator=D + b)", "b", "read as a column"),
    ("y ~ s(a, operator='D + 1')", "'D + 1'", "without quotation marks"),
    ("y ~ s(a, operator=D**99)", "D**99", "at most 8"),
    ("y ~ s(a, operator=harmonic(0))", "0", "positive"),
    ("y ~ s(a, operator=D, m=2)", "s(a, operator=D, m=2)", "no part in an L-spline"),
    ("y ~ t2(a, b)", "t2", "te(a, b)"),
    ("y ~ jump(x)", "jump(x)", "at=3"),
    ("y ~ jump(x, at=(1, 2))", "(1, 2)", "for each break"),
    ("y ~ jump(x, at=1, order=4)", "4", "at most 3"),
    ("y ~ s(jump(x, at=1))", "jump", "is a term"),
    ("y ~ lin(a, b)", "lin(a, b)", "lin(a) + lin(b)"),
    ("y ~ poly(x, 0)", "0", "from 1 to 20"),
    ("y ~ C(g, contr.summ)", "contr.summ", "Did you mean 'contr.sum'"),
    ("y ~ s(C(g, Sum))", "C(g, Sum)", "unpenalised"),
    ("y ~ log(C(g))", "C", "outermost"),
    ("y ~ s(s(x))", "s", "is a term"),
    ("y ~ s((sqr(x)))", "sqr", "Did you mean 'sqrt'"),
    ("y ~ s(x - np.mean(x))", "np.mean", "whole column"),
    ("y ~ log(x, 2)", "log(x, 2)", "1 argument"),
    ("y ~ I(0 < x < 1)", "<", "chained"),
    ("y ~ I(a and b)", "and", "'&'"),
    ("y ~ __import__('os')", "__import__", "special names"),
    ("y ~ x.__class__", "x.__class__", "special names"),
    ("y ~ open('data.csv')", "open", "not a function that a formula can use"),
    ("y ~ np.load('data.npy')", "np.load", "not a function that a formula can use"),
    ("y ~ log(x).real", ".real", "Attributes"),
    ("y ~ s(x[0])", "[", "Subscripts"),
    ("y ~ I(lambda: x)", "lambda", "lambda"),
    ("y ~ {a + b}", "{", "I(a + b)"),
]


@pytest.mark.parametrize(("text", "marked", "remedy"), MISTAKES)
def test_mistake(text, marked, remedy):
    with pytest.raises(FormulaError) as caught:
        parse(text)
    message, shown, carets = str(caught.value).splitlines()
    assert remedy in message
    assert shown.strip() == text
    assert shown[carets.index("^") : len(carets)] == marked


def many(count, joint=" + "):
    return joint.join(f"x{i}" for i in range(count))


LIMITS = {
    "power": (f"({many(200)})**100", "2,000 terms"),
    "product": (many(60, "*"), "2,000 terms"),
    "tensor": (f"te({many(60, ', ')})", "2,000 terms"),
    "sum": (many(2001), "2,000 terms"),
    "overlap": (f"te({many(10, ', ')}):te({many(10, ', ')})", "too many steps"),
    "brackets": ("(" * 5000 + "x" + ")" * 5000, "nest"),
    "signs": ("I(" + "-" * 5000 + "x)", "deep"),
    "chain": (f"I({many(5000)})", "deep"),
    "length": ("x" * 10**6, "characters"),
}


@pytest.mark.parametrize(("text", "reason"), LIMITS.values(), ids=LIMITS)
def test_limit(text, reason):
    with pytest.raises(FormulaError, match=reason) as caught:
        parse(f"y ~ {text}")
    assert len(str(caught.value)) < 500


@pytest.mark.parametrize(
    ("text", "context", "reason"),
    [
        (None, None, "is a string"),
        ("y ~ x", ["x"], "is a mapping"),
        ("y ~ s(x * w)", {"w": np.ones(3)}, "belong in the data"),
        ("y ~ s(x * w)", {"w": 10**400}, "finite number"),
        ("y ~ s(w)", {"w": 1}, "is a constant"),
        ("y ~ log(x)", {"log": np.log10}, "built in"),
        ("y ~ many(x)", None, "not a function"),
    ],
)
def test_bad_arguments(text, context, reason):
    with pytest.raises(FormulaError, match=reason):
        parse(text, context)


def test_jumbled_formulas_raise_nothing_but_formula_errors():
    atoms = ["a", "b", "1", "0", "2", "'u'", "`c d`", "[1, 2]", "Sum", "True", "np.pi", ""]
    calls = ["s", "ti", "te", "lin", "C", "I", "poly", "offset", "round", "Treatment", "c", "", "", ""]
    joints = ["+", "+", "-", "*", ":", "/", "**", ",", ",", ", m=", ", levels=", ", bs=", "==", "~", " "]
    rng = random.Random(0)

    def jumble(depth):
        if depth == 0 or rng.random() < 0.25:
            return rng.choice(atoms)
        if rng.random() < 0.5:
            return f"{rng.choice(calls)}({jumble(depth - 1)})"
        return jumble(depth - 1) + rng.choice(joints) + jumble(depth - 1)

    for _ in range(3000):
        formula = None
        with contextlib.suppress(FormulaError):
            formula = parse(f"y ~ {jumble(4)}")
        assert formula is None or formula.with_terms(formula.terms).terms == formula.terms
