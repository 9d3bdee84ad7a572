"""What a reader raises when a file contradicts itself."""

from collections.abc import Iterator
from contextlib import contextmanager
from tokenize import TokenError

from gss_py.errors import GssError

# What Python and NumPy raise when a value is not of the kind or the shape that the code expects.
_SURPRISES = (
    ArithmeticError,
    AssertionError,
    AttributeError,
    LookupError,
    MemoryError,
    RecursionError,
    SyntaxError,
    TokenError,
    TypeError,
    ValueError,
)


class Damaged(Exception):
    """The message completes "The file is damaged: …"."""


def require(condition: object, fault: str) -> None:
    if not condition:
        raise Damaged(fault)


@contextmanager
def blaming_the_file() -> Iterator[None]:
    try:
        yield
    except GssError:
        raise
    except _SURPRISES as error:
        raise Damaged(f"its parts do not fit together ({type(error).__name__}: {error})") from error
