"""Which Windows code pages turn a file's bytes into words that a language could have.

Statistical detectors need running prose. A table often has only a few accented labels, and on those they
confuse the Latin code pages, so the test here is one of spelling.
"""

import re
import unicodedata
from collections.abc import Collection

# The letters beyond ASCII of each language that is written in the code page.
_ALPHABETS = {
    "cp1252": (
        "àâæçéèêëîïôœùûüÿ",  # French
        "äöüßé",  # German, Finnish
        "áéíñóúüºª",  # Spanish, Irish
        "áâãàçéêíóôõúºª",  # Portuguese
        "àèéìíïòóùúç",  # Italian, Catalan
        "åæøäöé",  # Danish, Norwegian, Swedish
        "áðéíóúýþæö",  # Icelandic
    ),
    "cp1250": (
        "ąćęłńóśźż",  # Polish
        "áčďéěíňóřšťúůýž",  # Czech
        "áäčďéíľňóôšťúýž",  # Slovak
        "áéíóöőúüű",  # Hungarian
        "čćđšž",  # Croatian, Slovene
        "ăâîşţ",  # Romanian
    ),
    "cp1254": ("çğıİöşüâ",),  # Turkish
}
_SYMBOLS = "\xa0€£¥¢°±²³µ×÷·§©®™«»‘’“”„–—…‰½¼¾¿¡´"
_WITHIN_WORDS = "\xa0’´–—·°µ×"
_MISSPELT = re.compile(r"ń[aeiouy]|ă[oe]|ñ(?![aeiouáéíóú])|^[ðğý]|.þ|ò[aeu]|[aeo]è|è[aeiou]|ì[a-z]{2}|ù[a-z]")
_VOWELS = "aeiouyæøœı"


def plausible_code_pages(words: Collection[bytes]) -> list[str]:
    """The code pages that read these words best. Those that read them alike count once."""
    readings: dict[tuple[str, ...], str] = {}
    for page, alphabets in _ALPHABETS.items():
        reading = tuple(word.decode(page, "replace") for word in words)
        # One word in twenty may be foreign.
        if sum(not _is_spelt_in(word, alphabets) for word in reading) <= len(words) // 20:
            readings.setdefault(reading, page)
    clusters = {page: sum(map(_clusters, reading)) for reading, page in readings.items()}
    return [page for page, count in clusters.items() if count == min(clusters.values())]


def _is_spelt_in(word: str, alphabets: tuple[str, ...]) -> bool:
    for part in re.split(f"[{_WITHIN_WORDS}]", word.strip(_SYMBOLS)):
        accented = [letter if letter == "İ" else letter.lower() for letter in part if not letter.isascii()]
        if not accented:
            continue
        # Other scripts show as words made of accented letters alone.
        if len(part) > 2 and len(accented) == len(part):
            return False
        if not any(set(accented) <= set(alphabet) for alphabet in alphabets):
            return False
        capital_inside = any(letter.isupper() and not letter.isascii() for letter in part[1:])
        if (capital_inside and not part.isupper()) or _MISSPELT.search(part.lower()):
            return False
    return True


def _clusters(word: str) -> int:
    """Accented letters with only their own kind, vowel or consonant, beside them.

    The code pages often swap one kind for the other: "crème" in one is "crčme" in the next.
    """
    is_vowel = [unicodedata.normalize("NFD", letter.lower())[0] in _VOWELS for letter in word]
    return sum(
        letter.isalpha() and not letter.isascii() and len(set(is_vowel[max(at - 1, 0) : at + 2])) == 1
        for at, letter in enumerate(word)
    )
