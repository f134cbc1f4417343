"""What the user may say of a file's layout."""

import codecs
from dataclasses import dataclass
from typing import Annotated, Self

from pydantic import AfterValidator, Field, StrictInt, StrictStr, model_validator

from torchnc.core.validation import Fault, Settings, Text, checked, give, one_of


def _encoding(name: str) -> str:
    try:
        "".encode(codecs.lookup(name).name)
    except LookupError:
        raise Fault(f" {name!r}. Give one such as 'cp1252'.", "Unknown ") from None
    return name


_Mark = Annotated[StrictStr, Field(pattern=r'^[^\r\n"]$'), give("one character, such as ',' or '\\t'")]


@dataclass(frozen=True)
class Reading(Settings):
    """How to read a text file. What is None is worked out from the file."""

    delimiter: _Mark | None = None
    decimal: Annotated[str, one_of(".", ",")] | None = None
    thousands: _Mark | None = None
    encoding: Annotated[Text, AfterValidator(_encoding)] | None = None
    header_line: Annotated[StrictInt, Field(ge=1), give("a line number, counted from 1")] | None = None
    """The line that holds the columns' names."""

    @classmethod
    def of(cls, given: object) -> "Reading":
        return checked(cls, {} if given is None else given, "reading")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.decimal and self.decimal == self.thousands:
            raise Fault(" has the same mark for decimal and thousands. Change one.")
        return self
