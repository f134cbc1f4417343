"""What a curve must know of its levels to give intervals, contrasts and captions."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Quantity:
    phrase: str = "mean {}"
    """What a level is, given the outcome's name."""
    link: str = "identity"
    """The scale on which a level's interval is symmetric."""
    lacks: tuple[str, ...] = ("odds_ratio",)
    """The scales of contrast that have no meaning for it."""
    proportion: bool = False
    """Whether a level lies between 0 and 1, and is shown as a percentage."""
    needs: str = ""
    """What a supported dose has near it, besides enough rows."""
    conditional: bool = False
    """Whether there are no levels, but only ratios given the confounders."""


MEAN = Quantity()
RATE = Quantity(link="log")
RISK = Quantity("risk of {}", "logit", (), True, " and a few of each outcome")
CONDITIONAL = Quantity(link="log", needs=" and a few events", conditional=True)
