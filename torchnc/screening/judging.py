"""A verdict on each candidate and each pair, with its reason."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations

import numpy as np

from torchnc.core.sentences import Detail, Name, joined, say
from torchnc.core.values import p_words, significant
from torchnc.proxies.strength import STRONG_F
from torchnc.screening.parts import Choice, Parts
from torchnc.screening.slopes import Slope
from torchnc.screening.verdicts import CandidateVerdict, PairVerdict, Verdicts

_ASSUMED = (
    "Screening assumes one unmeasured confounder, straight lines in it, and that most candidates are valid in each "
    "role. A test can reject a control, but cannot confirm one."
)
_ADJUSTED = "The data cannot tell a cause from a consequence. Leave out any that either of those may affect."
_FAVOURED = "The tests favour the roles that were chosen."
_OPEN = "The data cannot say which is right, so choose by what you know of them."
_DIFFER = 0.05


@dataclass(frozen=True, eq=False)
class Judge:
    parts: Parts
    names: Sequence[str]
    unit: float
    """What turns a slope into the user's units."""
    contrast: str
    """What a slope is for, in words."""

    def verdicts(self) -> Verdicts:
        choice = self.parts.choice
        places = range(len(self.names))
        notes = [_ASSUMED]
        if choice and (both := [place for place in choice.covariates if place in self.parts.adjusted]):
            notes.append(
                say("Tied to both the treatment and the outcome: ", self._listed(both), f". {_ADJUSTED}")
            )
        if choice and not self.parts.untested and np.isnan(self._p_values[np.ix_(choice.z, choice.w)]).all():
            notes.append(
                "Too few candidates reflect the confounder to test for a direct tie between Z and W."
            )
        swap = self._swap(choice) if choice else ""
        cautions = [self._rival(choice)] if choice and choice.rival is not None else []
        if swap:
            (cautions if swap.endswith(_OPEN) else notes).append(swap)
        return Verdicts(
            tuple(map(self._candidate, places)),
            tuple(self._pair(z, w) for z, w in self._pairings),
            self._summary(choice),
            tuple(cautions),
            tuple(notes),
        )

    def _summary(self, choice: Choice | None) -> str:
        if not self.parts.ties.related.any():
            return "No pair is valid. No two candidates are related closely enough to reflect one confounder."
        if choice is None:
            why = (
                self.parts.obstacle
                or "The candidates that pass are too weakly related, or are tied to each other."
            )
            return f"No pair is valid. {why}"
        chosen = say(self._listed(choice.z), " as Z, and ", self._listed(choice.w), " as W")
        if self.parts.untested:
            return say(
                "Only two candidates reflect the confounder, so neither was tested. They are ", chosen, "."
            )
        adjusted = say(" It adjusts for ", self._listed(choice.covariates), ".") if choice.covariates else ""
        return say("The screening chose ", chosen, ".", adjusted)

    def _candidate(self, place: int) -> CandidateVerdict:
        parts = self.parts
        moments = parts.ties.moments
        choice = parts.choice or Choice([], [], [])
        held = {"nc_treatment": choice.z, "nc_outcome": choice.w, "covariate": choice.covariates}
        role = next((role for role, places in held.items() if place in places), "unused")
        p_values = (self._p_value(place, end) for end in (moments.outcome, moments.dose))
        verdict, reason = self._finding(place)
        if (links := np.flatnonzero(parts.linked[place])).size and not parts.obstacle:
            reason = say(reason, " It has a direct tie to ", self._listed(links.tolist()), ".")
        return CandidateVerdict(self.names[place], verdict, role, next(p_values), next(p_values), reason)

    def _finding(self, place: int) -> tuple[str, str]:
        parts = self.parts
        moments = parts.ties.moments
        if not parts.ties.related[place]:
            acting = parts.choice is not None and place in parts.choice.covariates
            more = ", but it predicts the outcome" if acting else ""
            return "unrelated", f"It does not clearly reflect what the other candidates share{more}."
        if parts.named_z[place] or parts.named_w[place]:
            return "named", "Its role was given, and is taken on trust."
        if parts.obstacle:
            return "unresolved", "The other candidates give nothing valid to test it against."
        if parts.untested:
            return "untested", "A test needs two other candidates that reflect the confounder."
        if parts.choice and parts.choice.rival is not None and place in parts.choice.w:
            verdict = "Z or W" if parts.can_z[place] else "W only"
            return verdict, "It is a little less tied to the treatment than the others are."

        def tie(end: int, words: str) -> str:
            p_value = self._p_value(place, end)
            if p_value is None:
                return f"Its tie to the {words} could not be tested."
            return f"It has a direct tie to the {words} ({p_words(p_value)})."

        if parts.can_z[place] and parts.can_w[place]:
            for end, words in ((moments.dose, "treatment"), (moments.outcome, "outcome")):
                if self._p_value(place, end) is None:
                    return "Z or W", f"No test rejects it. {tie(end, words)}"
            return "Z or W", "The confounder explains its ties to the treatment and to the outcome."
        if parts.can_z[place]:
            return "Z only", tie(moments.dose, "treatment")
        if parts.can_w[place]:
            return "W only", tie(moments.outcome, "outcome")
        return "invalid", f"{tie(moments.dose, 'treatment')} {tie(moments.outcome, 'outcome')}"

    def _pair(self, z: int, w: int) -> PairVerdict:
        strength = float(self.parts.strengths[z, w])
        estimate = error = None
        if strength >= STRONG_F:
            slope = self.parts.slope(w, z)
            estimate = self.unit * slope.value
            error = self.unit * slope.error
        verdict, reason = self._pair_finding(z, w)
        names = self.names
        return PairVerdict(
            names[z], names[w], verdict, strength, self._p_value(z, w), estimate, error, reason
        )

    def _pair_finding(self, z: int, w: int) -> tuple[str, str]:
        parts = self.parts
        first, second = (Name(self.names[place]) for place in (z, w))
        preferred = parts.choice is not None and w in parts.choice.w
        if not parts.ties.related[[z, w]].all():
            return "weak", say(
                second if parts.ties.related[z] else first, " does not reflect the confounder."
            )
        if parts.obstacle:
            return "unresolved", parts.obstacle
        if parts.linked[z, w]:
            return "invalid", "They have a direct tie to each other."
        if not parts.can_z[z]:
            return "invalid", say(first, " cannot be Z.")
        if not (parts.can_w[w] or preferred):
            return "invalid", say(second, " cannot be W.")
        if parts.strengths[z, w] < STRONG_F:
            return "weak", "Alone, they are too weakly related."
        if parts.untested:
            return "untested", "There is no other candidate to test them against."
        if self._p_value(z, w) is None:
            return "valid", "No test rejects either, though none could look for a tie between them."
        return "valid", "No test rejects them."

    @cached_property
    def _pairings(self) -> list[tuple[int, int]]:
        parts = self.parts
        every = permutations(range(len(self.names)), 2)
        return [(z, w) for z, w in every if not (parts.named_w[z] or parts.named_z[w])]

    def _swap(self, choice: Choice) -> str:
        """Empty unless the chosen W and the strongest Z give clearly another estimate in each other's roles."""
        parts = self.parts
        z, w = choice.z[0], choice.w[0]
        if (w, z) not in self._pairings or parts.strengths[z, w] < STRONG_F:
            return ""
        own = parts.slope(w, z)
        swapped = parts.slope(z, w)
        p_value = float(parts.ties.moments.p_values(np.array(own.gap(swapped))))
        if p_value >= _DIFFER:
            return ""
        favoured = not (parts.can_z[w] and parts.can_w[z]) or choice.rival is not None
        return say(
            "Which is Z and which is W changes the answer: swapping ",
            Name(self.names[z]),
            " and ",
            Name(self.names[w]),
            self._moves(own, swapped),
            f" ({p_words(p_value)}). {_FAVOURED if favoured else _OPEN}",
        )

    def _rival(self, choice: Choice) -> str:
        assert choice.rival is not None
        return say(
            Name(self.names[choice.w[0]]),
            " was taken as W, because every other candidate may move the treatment a little. If instead it alone "
            "has an effect on the treatment, W should be ",
            Name(self.names[choice.rival]),
            ", which",
            self._moves(self.parts.slope(choice.w[0]), self.parts.slope(choice.rival)),
            ".",
        )

    def _moves(self, own: Slope, other: Slope) -> str:
        before, after = (significant(self.unit * slope.value, 3) for slope in (own, other))
        return say(" moves the linear estimate", Detail(f" {self.contrast} from {before} to {after}"))

    def _p_value(self, first: int, second: int) -> float | None:
        p_value = self._p_values[first, second]
        return None if np.isnan(p_value) else float(p_value)

    @cached_property
    def _p_values(self) -> np.ndarray:
        return self.parts.ties.moments.p_values(self.parts.ties.scores)

    def _listed(self, places: list[int]) -> str:
        *others, last = (Name(self.names[place]) for place in places)
        return say(joined(others), " and ", last) if others else say(last)
