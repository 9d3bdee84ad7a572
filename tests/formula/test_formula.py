"""The grammar of formulas, as tables."""

import itertools
import pickle

import numpy as np
import pytest
from formulaic.parser import DefaultFormulaParser

from gss_py.errors import FormulaError
from gss_py.formula import Expression, Parametric, Smooth, parse

GRAMMAR = {
    "1": [],
    "s(x1) + s(x2) + ti(x1, x2) + lin(z)": ["s(x1)", "s(x2)", "lin(z)", "ti(x1, x2)"],
    "s (a , m = 3 ,)\n + s( np.log( b ) )": ["s(a)", "s(log(b))"],
    "s(a):s(b)": ["ti(a, b)"],
    "s(a)*s(b)": ["s(a)", "s(b)", "ti(a, b)"],
    "te(a, b)": ["s(a)", "s(b)", "ti(a, b)"],
    "te(a, b, c) - ti(c, b, a)": ["s(a)", "s(b)", "s(c)", "ti(a, b)", "ti(a, c)", "ti(b, c)"],
    "(s(a) + s(b) + s(c))^2": ["s(a)", "s(b)", "s(c)", "ti(a, b)", "ti(a, c)", "ti(b, c)"],
    "(s(a) + s(b))**99999999999999": ["s(a)", "s(b)", "ti(a, b)"],
    "s(a):s(b) + s(c) - ti(b, a)": ["s(c)"],
    "ti(a, b) + ti(b, a) + s(b):s(a)": ["ti(a, b)"],
    "ti(a, b):s(c)": ["ti(a, b, c)"],
    "ti(a)": ["s(a)"],
    "ti(s(a, m=3), b)": ["ti(a, b)"],
    "s(a, m=3) + ti(s(a), b) + ti(s(a)):z": ["s(a)", "ti(a, b)", "s(a):z"],
    "ti(a, lin(z))": ["s(a):lin(z)"],
    "s(x)*z": ["s(x)", "z", "s(x):z"],
    "lin(z) + z": ["lin(z)"],
    "a + z - lin(z)": ["a"],
    "lin(a):lin(b)": ["lin(a):lin(b)"],
    "a/b": ["a", "a:b"],
    "I(a^2) + lin(a**2) + np.log(a) + lin(a+b)": ["I(a**2)", "log(a)", "lin(a + b)"],
    "poly(a, degree=2, raw=TRUE) + center(b) + scale(b)": ["poly(a, 2)", "center(b)", "scale(b)"],
    "lin(C(g, Treatment('b)'), levels=['a\"', 'b)'])) + s(x):C(g)": ["lin(C(g))", "s(x):C(g)"],
    "s(C(g, levels=c(3, 1, 2))) + ti(x, C(g))": ["s(C(g))", "ti(x, C(g))"],
    "s(t, domain=('2020-01-01', '2021-01-01T12:00'), m='auto', k=9)": ["s(t)"],
    "s(x, domain=(-1e-8, 2*np.pi)) + offset(log(n)) - 1": ["s(x)"],
    "s + s(s) + lin(lin) + C + C(C)": ["s", "s(s)", "lin(lin)", "C", "C(C)"],
    "s(a, b, m=3) + s(t, period='1 year') + ti(s(b, a), t)": ["s(a, b)", "s(t)", "ti(s(a, b), t)"],
    "s(a, b, kind='sphere')*s(t)": ["s(a, b)", "s(t)", "ti(s(a, b), t)"],
    "te(s(a, b, kind='matern', nu=2.5, range=3, scale=True), t)": ["s(a, b)", "s(t)", "ti(s(a, b), t)"],
    "s(x, operator=D * harmonic(12)) + s(t, operator=-D + 1e-9)": ["s(x)", "s(t)"],
    "s(x, m=3, by=z) + s(x) + s(x, by=C(g, levels=[2, 1]))": ["s(x)", "s(x, by=z)", "s(x, by=C(g))"],
    "te(a, b, by=g)": ["s(a, by=g)", "s(b, by=g)", "ti(a, b, by=g)"],
    "s(a, m=3) + ti(s(a), by=z) + s(a, by=w):s(b)": ["s(a)", "s(a, by=z)", "ti(a, b, by=w)"],
    "jump(x, at=3) + jump(x, 3.0) + jump(t, at='2020-01-01', order=1)": ["jump(x)", "jump(t)"],
}
BARE = [
    "s",
    "lin",
    "C",
    "I",
    "class",
    "lambda",
    "in",
    "pi",
    "Sepal.Length",
    "température",
    "2nd",
    "µ",
    "体重",
]
QUOTED = [
    *("dose-mg", "body mass", "<b>x</b>", "{{ 7*7 }}", "cost $ per $m", "a`b", "a\\", "f(x", 'say "hi'),
    *("2020", "1e5", ".", "True", "np.pi", "__class__", "a~b", "two\nlines", " x"),
]


def find(formula, label):
    [term] = formula.expand(label)
    return term


def labels(terms):
    return [term.label for term in terms]


def options(text):
    return [[dict(margin.options) for margin in term.margins] for term in parse(f"y ~ {text}").terms]


@pytest.mark.parametrize(("text", "expected"), GRAMMAR.items())
def test_grammar(text, expected):
    formula = parse(f"y ~ {text}")
    assert labels(formula.terms) == expected
    assert [find(formula, label) for label in expected] == list(formula.terms)
    assert pickle.loads(pickle.dumps(formula)) == formula


@pytest.mark.parametrize("text", GRAMMAR)
def test_any_subset_of_terms_parses_back(text):
    formula = parse(f"log(y) ~ {text}")
    for terms in [formula.terms, *itertools.combinations(formula.terms, 2), formula.terms[-1:], ()]:
        again = parse(formula.with_terms(terms).text)
        assert again.terms == terms
        assert (again.response, again.offsets) == (formula.response, formula.offsets)
        assert again.intercept == formula.intercept
        levels = {variable: variable.levels for variable in formula.variables}
        assert all(variable.levels == levels[variable] for variable in again.variables)


@pytest.mark.parametrize(
    "text",
    ["a*b*c - a:c", "(a + b + c + d)**3", "(a + b):(a + c)", "(a + b)/(c + d)", "a + b:c*d", "(a*b + c)^2"],
)
def test_algebra_agrees_with_formulaic(text):
    theirs = {frozenset(map(str, term.factors)) for term in DefaultFormulaParser().get_terms(text).root}
    ours = {frozenset(labels(term.margins)) for term in parse(f"y ~ {text}").terms}
    assert ours == theirs - {frozenset("1")}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("s(a, m=3, domain=[0, 1], k=10)", [[{"m": 3, "domain": (0.0, 1.0), "k": 10}]]),
        ("ti(a, b) + s(a, m=3)", [[{"m": 3}], [{"m": 3}, {}]]),
        ("s(a, m=3) + s(a):s(b)", [[{"m": 3}], [{"m": 3}, {}]]),
        ("s(a)*s(b) + s(a, m=3)", [[{"m": 3}], [{}], [{"m": 3}, {}]]),
        ("s(a, m=3) + te(a, b)", [[{"m": 3}], [{}], [{"m": 3}, {}]]),
        ("s(a, m=3) + ti(s(a), b)", [[{"m": 3}], [{}, {}]]),
        ("s(a, m=3) + ti(a, b) + ti(b, s(a, m=3))", [[{"m": 3}], [{"m": 3}, {}]]),
        ("s(a, m=3) + ti(a, b, k=5)", [[{"m": 3}], [{"m": 3, "k": 5}, {"k": 5}]]),
        ("ti(s(a, m=1), b, m=3)", [[{"m": 1}, {"m": 3}]]),
        ("te(a, b, m=1)", [[{"m": 1}], [{"m": 1}], [{"m": 1}, {"m": 1}]]),
        ("s(a, period=7) + s(a, by=g)", [[{"period": 7}], [{"period": 7}, {}]]),
        ("s(a, period=7) + s(a, m=1, by=g)", [[{"period": 7}], [{"m": 1}, {}]]),
        ("s(a, b, m=3) + ti(s(b, a), t)", [[{"m": 3}], [{"m": 3}, {}]]),
        ("s(a, b, m=3) + ti(s(a, b, k=9), t)", [[{"m": 3}], [{"k": 9}, {}]]),
        ("poly(a, 3)", [[{"degree": 3, "raw": False}]]),
        ("C(g, contr.sum)", [[{"contrasts": "sum"}]]),
        ("C(g, contrasts=Helmert())", [[{"contrasts": "helmert"}]]),
        ("C(g, contr.treatment(base=2))", [[{"contrasts": "treatment", "base": 2}]]),
        ("C(g, Treatment(reference='b'))", [[{"contrasts": "treatment", "base": "b"}]]),
    ],
)
def test_options(text, expected):
    assert options(text) == expected


@pytest.mark.parametrize(
    ("text", "intercept"),
    [
        ("x", True),
        ("x - 1", False),
        ("0 + x", False),
        ("-1 + x", False),
        ("x + -1", False),
        ("0 + x + 1", True),
    ],
)
def test_intercept(text, intercept):
    assert parse(f"y ~ {text}").intercept is intercept


@pytest.mark.parametrize("name", BARE + QUOTED)
def test_awkward_names(name):
    written = name if name in BARE else "`" + name.replace("`", "``") + "`"
    formula = parse(f"y ~ s({written}) + {written}:z")
    assert labels(formula.terms) == [f"s({written})", f"{written}:z"]
    assert formula.variables[0].column == name
    assert formula.variables[0] == Expression.of_column(name)
    assert parse(f"{written} ~ z").response.column == name


def test_parts_of_a_formula():
    formula = parse("after - before ~ s(before):C(g) + C(g, levels=['b', 'a']) + offset(log(n))")
    assert [type(margin) for margin in formula.terms[1].margins] == [Smooth, Parametric]
    assert [variable.text for variable in formula.variables] == ["C(g)", "before"]
    assert formula.terms[1].margins[1].variable.levels == ("b", "a")
    assert formula.variables[0].inner.column == "g"
    assert formula.response.columns == ("after", "before")
    assert [offset.text for offset in formula.offsets] == ["log(n)"]


def test_a_negated_response_parses_back():
    formula = parse("!dead ~ x")
    assert formula.with_terms([]).response == formula.response


def test_only_the_context_in_use_is_kept():
    context = {"f": np.cbrt, "c": np.float32(2), "ends": np.array([0, 9]), "unused": lambda: 0}
    formula = parse("y ~ s(f(x) / c, domain=ends) + `c`", context)
    assert set(formula.context) == {"f", "c", "ends"}
    assert [variable.columns for variable in formula.variables] == [("x",), ("c",)]
    assert formula.with_terms(formula.terms).terms == formula.terms
    assert find(pickle.loads(pickle.dumps(formula)), "s(f(x)/c)").margins[0].options == {"domain": (0, 9)}


def test_look_ups():
    formula = parse("y ~ te(a, log(b), m=3) + lin(z)")
    assert find(formula, "s(np.log(b)) : s(a, k=5)").label == "ti(a, log(b))"
    assert find(formula, "z").label == "lin(z)"
    assert labels(formula.expand(["z + s(a)", "s(a)*s(log(b))"])) == [
        "lin(z)",
        "s(a)",
        "s(log(b))",
        "ti(a, log(b))",
    ]
    with pytest.raises(FormulaError, match=r"Did you mean 's\(a\)'\? The model's terms are s\(a\), "):
        find(formula, "a")
    for label in ["1", "", "s(", "offset(z)", 3, None]:
        with pytest.raises(FormulaError):
            formula.expand(label)


@pytest.mark.parametrize(
    ("text", "coefficients"),
    [
        ("D**2", (0, 0, 1)),
        ("2*D^2 - 6*D + 1", (0.5, -3, 1)),
        ("exponential(-2)", (2, 1)),
        ("D * harmonic(np.pi)", (0, 4, 0, 1)),
        ("(D / 2 + 1)**2", (4, 4, 1)),
    ],
)
def test_operators(text, coefficients):
    assert options(f"s(x, operator={text})")[0][0]["operator"].coefficients == pytest.approx(coefficients)


def test_a_kernel_is_spelt_by_its_name_in_the_context():
    formula = parse("y ~ s(a, kernel=own)", {"own": np.minimum, "unused": np.maximum})
    assert dict(formula.context) == {"own": np.minimum}
    assert formula.with_terms(formula.terms).text == "y ~ s(a, kernel=own)"


def test_several_jumps_in_one_variable_are_labelled_by_place():
    formula = parse("y ~ jump(x, at=3) + jump(x, at=3, order=1) + jump(t, at=0.5)")
    assert labels(formula.terms) == ["jump(x, at=3)", "jump(x, at=3, order=1)", "jump(t)"]
    assert [find(formula, label) for label in labels(formula.terms)] == list(formula.terms)
    assert find(formula, "jump(t, at=0.5)").label == "jump(t)"
    for label in ["jump(x)", "jump(t, at=1)"]:
        with pytest.raises(FormulaError, match="has no term"):
            find(formula, label)


def test_the_largest_formulas_parse():
    formula = parse("y ~ " + " + ".join(f"s(x{i})" for i in range(2000)))
    assert len(formula.terms) == 2000
    assert len(parse("y ~ (" + " + ".join(f"s(x{i})" for i in range(10)) + ")**50").terms) == 1023
