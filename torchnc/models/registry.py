"""The one place where a model's name becomes an object."""

from torchnc.core.errors import require_choice
from torchnc.core.validation import Flag, checked
from torchnc.models.base import Model
from torchnc.models.flexible import FlexibleModel
from torchnc.models.flexible_revision1 import FlexibleRevision1
from torchnc.models.linear import LinearModel, LinearRevision1
from torchnc.models.paper import PaperModel

MODELS: dict[str, dict[int, type[Model]]] = {}
"""By name, and then by revision."""


def register(*kinds: type[Model]) -> None:
    """Let `model=`, configs and saved studies name these models."""
    for kind in kinds:
        MODELS.setdefault(kind.name, {})[kind.revision] = kind


def model_of(given: str | Model, centre: bool | None = None) -> Model:
    """The latest revision of the model with this name. An object stands for itself. None keeps its own centring."""
    if not isinstance(given, Model):
        require_choice("model", given, MODELS)
        given = MODELS[given][max(MODELS[given])]()
    return given if centre is None else given.with_centre(checked(Flag, centre, "centre"))


register(FlexibleModel, PaperModel, LinearModel, FlexibleRevision1, LinearRevision1)
