"""What the caller has settled about a file, and how messages spell each option."""

import io
from dataclasses import dataclass
from numbers import Integral

from gss_py.errors import DataError, Message, either, option

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


@dataclass(frozen=True)
class ReadingOptions:
    """The options of `read_table`, checked. `None` leaves a matter to detection."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    sheet: str | int | None = None
    header_row: int | None = None

    def __post_init__(self) -> None:
        if self.encoding is not None and not _is_text_encoding(self.encoding):
            raise DataError(
                f"There is no encoding {self.encoding!r}. Try {spelling('encoding', 'utf-8')} or 'cp1252'."
            )
        if self.delimiter is not None:
            delimiter = _DELIMITER_NAMES.get(str(self.delimiter), str(self.delimiter))
            if len(delimiter) != 1 or delimiter.isalnum() or delimiter in '"\r\n\0':
                raise DataError(
                    f"The delimiter must be one punctuation mark, 'tab' or 'space', not {self.delimiter!r}: "
                    f"for example {spelling('delimiter', ';')}."
                )
            object.__setattr__(self, "delimiter", delimiter)
        if self.decimal not in (None, ".", ","):
            raise DataError(f"{spelling('decimal')} must be '.' or ',', not {self.decimal!r}.")
        if self.dayfirst not in (None, True, False):
            raise DataError(f"dayfirst must be True or False, not {self.dayfirst!r}.")
        if not (self.sheet is None or isinstance(self.sheet, str) or _counts_from_one(self.sheet)):
            raise DataError(f"{spelling('sheet')} must be a name or a position from 1, not {self.sheet!r}.")
        if not (self.header_row is None or _counts_from_one(self.header_row)):
            raise DataError(
                f"{spelling('header_row')} must be a line number, counted from 1, not {self.header_row!r}."
            )

    def refuse(self, *names: str, because: str) -> None:
        """Stop if one of these options was given, since it could only be ignored."""
        for name in names:
            if (value := getattr(self, name)) is not None:
                raise DataError(f"{spelling(name, value)} does not apply, because {because}. Leave it out.")

    def refuse_unsuited(self, kind: str, file: object) -> None:
        """Stop at an option that has no meaning for this format."""
        if kind == "parquet":
            self.refuse(*vars(self), because=f"{file} is a Parquet file")
        elif kind == "excel":
            self.refuse("encoding", "delimiter", because=f"{file} is a workbook")
        else:
            self.refuse("sheet", because=f"{file} is a text file")


def spelling(name: str, value: object = ...) -> str:
    """An option for a message. In Python its flag follows it."""
    in_python = name if value is ... else f"{name}={value!r}"
    flag = Message(option(name, value)).on_command_line
    if name == "dayfirst":
        flag = "--dayfirst" if value else "--monthfirst"
    return either(f"{in_python} ({flag})", flag)


def _counts_from_one(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 1


def _is_text_encoding(name: str) -> bool:
    try:
        io.TextIOWrapper(io.BytesIO(), encoding=name)
    except (LookupError, TypeError, ValueError):
        return False
    return True
