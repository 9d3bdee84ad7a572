"""What a result says of itself when it should be read with care."""

from typing import Self

from gss_py.errors import Message, marked


class Note(Message):
    """A sentence or two for the user. Its wording may change, but its `code` is stable."""

    code: str

    def __new__(cls, code: str, text: str) -> Self:
        note = super().__new__(cls, text)
        note.code = code
        return note

    def __reduce__(self) -> tuple[type[Self], tuple[str, str]]:
        return type(self), (self.code, marked(self))
