"""The one place where a model's name becomes an object."""

from torchnc.core.errors import DataError, require_choice
from torchnc.core.validation import Flag, checked
from torchnc.models.base import Model
from torchnc.models.flexible import FlexibleModel
from torchnc.models.linear import LinearModel
from torchnc.models.paper import PaperModel
from torchnc.plans.specification import ModelRecord

MODELS: dict[str, type[Model]] = {}


def register(*kinds: type[Model]) -> None:
    """Let `model=`, configs and the refits of a saved study name these models."""
    for kind in kinds:
        MODELS[kind.name] = kind


def model_of(given: str | Model, centre: bool | None = None) -> Model:
    """The model with this name. An object stands for itself. None keeps its own centring."""
    if not isinstance(given, Model):
        require_choice("model", given, MODELS)
        given = MODELS[given]()
    return given if centre is None else given.with_centre(checked(Flag, centre, "centre"))


def model_for(record: ModelRecord) -> Model:
    """Today's model of the recorded name, with the recorded settings."""
    if record.name not in MODELS:
        raise DataError(f"A refit needs the model {record.name!r}, which is not registered. Import it first.")
    return MODELS[record.name](**record.settings)


register(FlexibleModel, PaperModel, LinearModel)
