"""Text on its way to a terminal, which must not obey it and may not be able to encode it."""

import re
import sys
import unicodedata

# Controls, line separators, the overrides of writing direction, and halves of surrogate pairs.
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_LAYOUT = re.compile(r"""(`[^`]*`|"[^"]*"|'[^']*')|\s*[\t\n\r]\s*""")
_GREEK = {"α": "alpha", "Δ": "Delta", "θ": "theta", "λ": "lambda", "μ": "mu", "σ": "sigma", "φ": "phi"}
_SIGNS = {"≤": "<=", "≥": ">=", "≠": "!=", "≈": "~", "±": "+/-", "×": "x", "·": "*", "°": "deg", "…": "..."}
_SPELLINGS = {**_GREEK, **_SIGNS, "−": "-", "–": "-", "’": "'", "²": "^2", "³": "^3", "\xa0": " "}


def escaped(text: str) -> str:
    r"""One line, with each control character written out as Python does: \n, \x1b."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)


def encodable(text: str, encoding: str | None) -> str:
    """What the encoding lacks, in ASCII: λ as lambda, é as e, and the rest as an escape."""

    def spelt(match: re.Match[str]) -> str:
        if match[0].encode(encoding or "utf-8", "ignore"):
            return match[0]
        letter = unicodedata.normalize("NFD", match[0])[0]
        return _SPELLINGS.get(
            match[0], letter if letter.isascii() and letter.isalpha() else ascii(match[0])[1:-1]
        )

    return re.sub(r"[^\x00-\x7f]", spelt, text)


def printable(*lines: str) -> str:
    """These lines as a text that is safe to print to the present standard output."""
    return encodable("\n".join(map(escaped, lines)), getattr(sys.stdout, "encoding", None))


def one_line(formula: str) -> str:
    """A formula without the breaks and tabs that lay it out. Those within its names stay."""
    return _LAYOUT.sub(lambda match: match[1] or " ", formula).strip()
