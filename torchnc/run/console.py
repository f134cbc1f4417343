"""What a run says on the terminal. It is for the analyst, so its counts are exact."""

import sys
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, TextIO

import pandas as pd

from torchnc.core.errors import TorchncWarning
from torchnc.output.headline import Headline

_WIDTH = 100


@dataclass
class Console:
    quiet: bool = False
    subject: str = ""
    """The subgroup that warnings are about."""
    _warned: set[str] = field(default_factory=set)

    def say(self, text: str) -> None:
        if not self.quiet:
            _write("\n".join(map(_printable, text.split("\n"))), sys.stdout)

    def show(self, headline: Headline) -> None:
        grid = headline.grid
        table = pd.DataFrame(grid.rows, columns=grid.head).to_string(index=False)
        text = "\n\n".join(
            [
                textwrap.fill(f"{headline.sentence} {headline.trend}", _WIDTH),
                table,
                textwrap.fill(grid.note, _WIDTH),
            ]
        )
        self.say(f"\n{text}\n".replace("−", "-"))

    def tell(self, sentence: str) -> None:
        self.say(textwrap.fill(sentence, _WIDTH).replace("−", "-") + "\n")

    def complain(self, kind: str, message: object) -> None:
        """One line on standard error."""
        if not self.quiet:
            _write(f"{kind}: {_printable(' '.join(str(message).split()))}", sys.stderr)

    @contextmanager
    def showing_warnings(self) -> Iterator[None]:
        """Show each warning once, as a plain line."""

        def show(message: Warning | str, *_: Any, **__: Any) -> None:
            line = f"{self.subject}: {message}" if self.subject else str(message)
            if line not in self._warned:
                self._warned.add(line)
                self.complain("warning", line)

        with warnings.catch_warnings():
            warnings.simplefilter("always", TorchncWarning)
            warnings.showwarning = show
            yield


def _printable(text: str) -> str:
    """A level's name cannot send the terminal a control code."""
    return "".join(character if character.isprintable() else "?" for character in text)


def _write(text: str, stream: TextIO) -> None:
    encoding = stream.encoding or "utf-8"
    # A reader that has gone, such as `head`, is no reason to lose the results.
    with suppress(BrokenPipeError):
        stream.write(f"{text}\n".encode(encoding, "replace").decode(encoding))
        stream.flush()
