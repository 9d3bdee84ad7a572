"""Text to terms. Nothing here sees data, and nothing is handed to Python to run.

A formula goes through `tokens`, then `syntax` (what is inside a term) and `algebra` (what is between
terms). `calls` gives s(), ti() and their kin a meaning, and `checker` admits only known expressions.
"""

from gss_py.formula.expression import Expression
from gss_py.formula.formula import Formula, parse
from gss_py.formula.terms import Parametric, Random, Smooth, Term

__all__ = ["Expression", "Formula", "Parametric", "Random", "Smooth", "Term", "parse"]
