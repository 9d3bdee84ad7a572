"""Symbolic derivatives. Steps and kinks are differentiated piece by piece."""

import math
from collections.abc import Callable

from gss_py.errors import FormulaError
from gss_py.formula.evaluation import evaluate
from gss_py.formula.functions import COMPARISON
from gss_py.formula.tree import ONE, TWO, ZERO, Node, constant, function, operator

_STEPS = {"floor", "ceil", "round", "sign", "//", "~"}
_SLOPES: dict[str, Callable[[Node], Node]] = {
    "log": lambda u: ONE / u,
    "log2": lambda u: constant(1 / math.log(2)) / u,
    "log10": lambda u: constant(1 / math.log(10)) / u,
    "log1p": lambda u: ONE / (ONE + u),
    "exp": lambda u: function("exp", u),
    "expm1": lambda u: function("exp", u),
    "sqrt": lambda u: constant(0.5) / function("sqrt", u),
    "square": lambda u: TWO * u,
    "abs": lambda u: function("sign", u),
    "sin": lambda u: function("cos", u),
    "cos": lambda u: -function("sin", u),
    "tan": lambda u: ONE + function("tan", u) ** TWO,
    "arcsin": lambda u: ONE / function("sqrt", ONE - u**TWO),
    "arccos": lambda u: -ONE / function("sqrt", ONE - u**TWO),
    "arctan": lambda u: ONE / (ONE + u**TWO),
    "sinh": lambda u: function("cosh", u),
    "cosh": lambda u: function("sinh", u),
    "tanh": lambda u: ONE - function("tanh", u) ** TWO,
    "arcsinh": lambda u: ONE / function("sqrt", u**TWO + ONE),
    "arccosh": lambda u: ONE / function("sqrt", u**TWO - ONE),
    "arctanh": lambda u: ONE / (ONE - u**TWO),
    "radians": lambda u: constant(math.pi / 180),
    "degrees": lambda u: constant(180 / math.pi),
}


def differentiate(node: Node, column: str) -> Node:
    if column not in node.columns or node.kind == "gaps":
        return ZERO
    if node.kind == "column":
        return ONE
    if node.kind == "supplied":
        raise FormulaError(
            f"{node.text} cannot be differentiated, because {node.value}() comes from the context. "
            "Write it out in the formula, or take differences of predictions."
        )
    if node.value in _STEPS or node.precedence <= COMPARISON:
        return ZERO
    arguments = [_folded(argument) for argument in node.arguments]
    if node.value == "where":
        return _choice(arguments[0], *(differentiate(branch, column) for branch in arguments[1:]))
    if node.value == "clip":
        return differentiate(function("minimum", function("maximum", *arguments[:2]), arguments[2]), column)
    slopes = [differentiate(argument, column) for argument in arguments]
    if node.kind == "prefix":
        return -slopes[0]
    if len(arguments) == 1:
        return _SLOPES[node.value](arguments[0]) * slopes[0]
    return _of_two(node, *arguments, *slopes)


def _of_two(node: Node, u: Node, v: Node, du: Node, dv: Node) -> Node:
    match node.value:
        case "+":
            return du + dv
        case "-":
            return du - dv
        case "*":
            return du * v + u * dv
        case "/":
            return du / v - u * dv / v**TWO
        case "%":
            return du - operator("//", u, v) * dv
        case "**":
            return v * u ** (v - ONE) * du + node * function("log", u) * dv
        case "minimum":
            return _choice(operator("<=", u, v), du, dv)
        case "maximum":
            return _choice(operator(">=", u, v), du, dv)
        case "arctan2":
            return (du * v - u * dv) / (u**TWO + v**TWO)
        case "hypot":
            return (u * du + v * dv) / node
    raise AssertionError(f"no rule for {node.value}")


def _choice(condition: Node, a: Node, b: Node) -> Node:
    return a if a.text == b.text else function("where", condition, a, b)


def _folded(node: Node) -> Node:
    """A constant as one number, so that the powers of x**(1 + 1) count down to an exact zero."""
    return node if node.columns else constant(evaluate(node, {}).item())
