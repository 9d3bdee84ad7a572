"""The grammar between terms, which is formulaic's.

Its tokenizer and its evaluation of Python are not used. It gets a numbered placeholder for each name or
call, in a sequence already known to be well formed, so that every error is ours and points at the source.
"""

# mypy: disable-error-code="import-untyped"

from typing import NamedTuple

from formulaic.parser import DefaultOperatorResolver
from formulaic.parser.algos import tokens_to_ast
from formulaic.parser.types import ASTNode, Token

from gss_py.formula.syntax import Cursor, Syntax

_RESOLVER = DefaultOperatorResolver()
_SIGNS = ("+", "-")
_OPERATORS = (*_SIGNS, "*", ":", "/", "**")
_MISPLACED = {
    "|": "A random effect stands in brackets, with one group after its bar, as in (1 + x | g).",
    "~": "A formula has one '~', between the response and the terms.",
    ",": "Terms are joined with '+', not with commas.",
    "=": "An option belongs inside its term, as in s(x, m=3).",
    **dict.fromkeys(
        ["<", "<=", ">", ">=", "==", "!=", "&", "%", "//"],
        "Between terms this has no meaning. Put arithmetic inside I(), as in I(x > 0).",
    ),
}


class Operation(NamedTuple):
    """An operator of the algebra with its number of operands."""

    symbol: str
    arity: int


def postfix(cursor: Cursor) -> list[Syntax | Operation]:
    """The rest of the tokens, operands first: a sum of thousands of terms then needs no recursion."""
    atoms: list[Syntax] = []
    pending = [tokens_to_ast(_placeholders(cursor, atoms), _RESOLVER)]
    steps: list[Syntax | Operation] = []
    while pending:
        node = pending.pop()
        if isinstance(node, ASTNode):
            operands = list(node.args)
            steps.append(Operation(node.operator.symbol, len(operands)))
            pending += operands
        elif node is not None:
            steps.append(atoms[int(node.token)])
    return steps[::-1]


def _placeholders(cursor: Cursor, atoms: list[Syntax]) -> list[Token]:
    tokens: list[Token] = []
    while True:
        while (bar := cursor.barred()) is None and cursor.next.kind in ("(", *_SIGNS):
            _open(cursor, tokens)
        if bar is None and cursor.next.kind not in ("name", "quoted", "number", "string"):
            raise cursor.next.span.error(
                "A term is missing here, such as s(x), or 1 for the intercept alone."
            )
        tokens.append(Token(str(len(atoms)), kind=Token.Kind.NAME))
        atoms.append(bar or cursor.atom())
        while cursor.next.kind == ")":
            tokens.append(Token(cursor.take().kind, kind=Token.Kind.CONTEXT))
        if cursor.next.kind == "end":
            return tokens
        if cursor.next.kind not in _OPERATORS:
            raise cursor.unexpected(_MISPLACED.get(cursor.next.kind, "A '+' is missing between terms."))
        tokens.append(Token(cursor.take().kind, kind=Token.Kind.OPERATOR))


def _open(cursor: Cursor, tokens: list[Token]) -> None:
    """Take a bracket or a sign that stands before a term."""
    token = cursor.take()
    previous = tokens[-1].token if tokens else "("
    if token.kind == "(":
        tokens.append(Token("(", kind=Token.Kind.CONTEXT))
    elif previous == "(":
        tokens.append(Token(token.kind, kind=Token.Kind.OPERATOR))
    elif previous in _SIGNS:  # as in `x + -1`
        tokens[-1] = Token("+" if previous == token.kind else "-", kind=Token.Kind.OPERATOR)
    else:
        raise token.span.error(f"A sign cannot follow '{previous}' between terms. Put arithmetic inside I().")
