"""Text that keeps its counts and its columns as data, so that a report can hide the first and rename the second."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class Tally:
    """A count of people or rows."""

    count: float
    noun: str = ""
    """In the singular."""

    def __str__(self) -> str:
        if not self.noun:
            return f"{self.count:,.0f}"
        noun = self.noun if self.count == 1 else f"{self.noun}s"
        return f"{self.count:,.0f} {noun}"


@dataclass(frozen=True)
class Detail:
    """Words for the analyst, for which a report has others. It keeps them only if they rest on `counts`, all large."""

    text: str
    instead: str = ""
    counts: tuple[float, ...] = ()

    def __str__(self) -> str:
        return self.text


@dataclass(frozen=True)
class Name:
    """A column, which a report calls by its name in words."""

    column: str

    def __str__(self) -> str:
        return self.column


Part = str | Tally | Detail | Name


class Sentence(str):
    """A string with exact counts and the columns' own names. Join it with `say`: any other way drops its parts."""

    parts: tuple[Part, ...]

    def __new__(cls, parts: Iterable[Part]) -> "Sentence":
        flat = tuple(piece for part in parts for piece in parts_of(part))
        sentence = super().__new__(cls, "".join(map(str, flat)))
        sentence.parts = flat
        return sentence

    def __getnewargs__(self) -> tuple[tuple[Part, ...]]:  # type: ignore[override]
        return (self.parts,)


def say(*parts: Part) -> Sentence:
    return Sentence(parts)


def parts_of(text: Part) -> tuple[Part, ...]:
    return text.parts if isinstance(text, Sentence) else (text,)


def joined(parts: Iterable[Part], separator: str = ", ") -> Sentence:
    return Sentence([piece for part in parts for piece in (separator, part)][1:])


def rewritten(text: str, change: Callable[[Part], Part]) -> Sentence:
    return Sentence(map(change, parts_of(text)))


def renamed(text: str, names: Mapping[str, str]) -> Sentence:
    """`text` with each column called by its entry in `names`."""
    return rewritten(text, lambda x: names.get(x.column, x.column) if isinstance(x, Name) else x)


def rows(count: float) -> Tally:
    return Tally(float(count), "row")


def reason(error: Exception) -> Detail:
    """The end of a sentence on something that was left out. An error may quote rows, so a report does not."""
    return Detail(f". {error}", ", since it could not be fitted.")
