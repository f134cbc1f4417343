"""What the user may say of a file's layout."""

import codecs
from dataclasses import dataclass
from typing import Annotated, Self

from pydantic import AfterValidator, Field, StrictInt, StrictStr, model_validator

from torchnc.core.validation import AtLeast1, Fault, Named, Settings, Some, Text, checked, give, one_of, wrong


def _encoding(name: str) -> str:
    try:
        "".encode(codecs.lookup(name).name)
    except (LookupError, ValueError):
        raise Fault(f" {name!r}. Give one such as 'cp1252'.", "Unknown ") from None
    return name


def _span(places: list[int]) -> tuple[int, int]:
    if len(places) > 2 or places[0] > places[-1]:
        raise wrong(places, "the first and the last position, such as [3, 6]")
    return places[0], places[-1]


_Span = Annotated[Some[AtLeast1], AfterValidator(_span)]
_Mark = Annotated[StrictStr, Field(pattern=r'^[^\r\n"]$'), give("one character, such as ',' or '\\t'")]


@dataclass(frozen=True)
class Reading(Settings):
    """How to read a file. What is None is worked out from the file."""

    delimiter: _Mark | None = None
    decimal: Annotated[str, one_of(".", ",")] | None = None
    thousands: _Mark | None = None
    encoding: Annotated[Text, AfterValidator(_encoding)] | None = None
    header_line: Annotated[StrictInt, Field(ge=1), give("a line number, counted from 1")] | None = None
    """The line that holds the columns' names."""
    sheet: Annotated[StrictStr | AtLeast1, give("a sheet's name, or its number from 1")] | None = None
    columns: Named[_Span] | None = None
    """For a file of fixed-width records, each column's first and last position, counted from 1."""
    aliases: Named[Annotated[Some[Text], AfterValidator(tuple)]] | None = None
    """Other names that a column may have in the source."""

    @classmethod
    def of(cls, given: object) -> "Reading":
        return checked(cls, {} if given is None else given, "reading")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.decimal and self.decimal == self.thousands:
            raise Fault(" has the same mark for decimal and thousands. Change one.")
        return self
