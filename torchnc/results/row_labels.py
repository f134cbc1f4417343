"""The words and the figures beside the rows of a forest plot."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from matplotlib.axes import Axes

from torchnc.results.drawing import PLAIN, wrapped

_ROW_LETTERS = 30


@dataclass(frozen=True)
class RowLabel:
    """One row of a forest plot, which is as tall as its words need."""

    words: str
    figures: str
    heading: bool
    start: float

    @classmethod
    def after(cls, labels: Sequence[Self], words: str, figures: str = "", heading: bool = False) -> Self:
        return cls(wrapped(words, _ROW_LETTERS), figures, heading, labels[-1].end if labels else 0.0)

    @property
    def end(self) -> float:
        return self.start + 1 + 0.6 * self.words.count("\n")

    @property
    def place(self) -> float:
        return (self.start + self.end) / 2


def label_rows(ax: Axes, labels: Sequence[RowLabel]) -> None:
    """A forest plot's words on the left, and its figures on the right."""
    right = ax.secondary_yaxis("right")
    places = [label.place for label in labels]
    for owner, texts in ((ax, [x.words for x in labels]), (right, [x.figures for x in labels])):
        owner.set_yticks(places, texts, **PLAIN)
        for text, label in zip(owner.get_yticklabels(), labels, strict=True):
            text.set_fontweight("bold" if label.heading else "normal")
        owner.tick_params(axis="y", length=0)
        owner.spines[["top", "right", "left"]].set_visible(False)
    ax.set_ylim(labels[-1].end + 0.1, 0)


def forest_size(labels: Sequence[RowLabel], axis_label: str) -> tuple[float, float]:
    """In inches."""
    return 6.9, 0.9 + 0.17 * axis_label.count("\n") + 0.27 * labels[-1].end
