"""A report's results: each is a curve, or several overlaid, that holds no small cell."""

from dataclasses import dataclass, field

from torchnc.core.values import p_words
from torchnc.results.captions import OWN
from torchnc.results.curve import Curve, Heterogeneity
from torchnc.results.curves import Curves


@dataclass(frozen=True, eq=False)
class Exhibit:
    title: str
    curves: Curve | Curves
    caption: str = ""
    test: Heterogeneity | None = None
    rows: int | None = None
    """The rows of its own fit, if it has one."""
    glossary: dict[str, str] = field(default_factory=dict)
    """What each of its curves is."""

    @property
    def test_words(self) -> str:
        if self.test is None:
            return ""
        return (
            f"Test that the effect is the same in all subgroups: {p_words(self.test.p_value)}; the largest "
            f"difference is {self.test.statistic:.1f} standard errors."
        )

    @property
    def members(self) -> list[Curve]:
        return [self.curves] if isinstance(self.curves, Curve) else list(self.curves.values())

    @property
    def first(self) -> Curve:
        return self.members[0]

    @property
    def own(self) -> Curve:
        """The study's own curve, where it is among others."""
        named = {} if isinstance(self.curves, Curve) else self.curves
        return next((curve for name, curve in named.items() if name in OWN), self.first)
