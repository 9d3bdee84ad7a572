"""Puts a benchmark's figures into a page of the manual."""

import re
from pathlib import Path

DOCS = Path(__file__).parent.parent / "docs"


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def rewrite(page, sections):
    """Each section's text goes between <!-- its name --> and the next <!-- end -->."""
    text = (DOCS / page).read_text(encoding="utf-8")
    for name, content in sections.items():
        start, end = re.search(rf"<!-- {name} -->\n(.*?)<!-- end -->", text, re.DOTALL).span(1)
        text = f"{text[:start]}\n{content}\n\n{text[end:]}"
    (DOCS / page).write_text(text, encoding="utf-8")
