"""A saved study is data: it answers with no model's code."""

import pytest

import torchnc
from tests.released import studies2
from tests.samples import ROLES
from torchnc.models.base import Model
from torchnc.models.registry import MODELS
from torchnc.output.report import write_report

pytestmark = pytest.mark.filterwarnings("ignore::torchnc.TorchncWarning")


def remove_models(monkeypatch):
    for name in list(MODELS):
        monkeypatch.delitem(MODELS, name)
    monkeypatch.setattr(Model, "__getattribute__", lambda *_: pytest.fail("A model was called."))


def tables(study, folder):
    write_report(study, folder, compare=False)
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.suffix in (".csv", ".tex")}


@pytest.mark.parametrize(
    "name",
    [
        "auto",
        "paper_cg",
        "linear_nystrom",
        "clusters",
        "instruments",
        "within",
        "imputed",
        "survival",
        "rate",
    ],
)
def test_curves_intervals_and_effects_on_the_treated_need_no_model(name, tmp_path, monkeypatch):
    data, own = studies2.STUDIES[name]
    study = torchnc.fit(data, **ROLES | own, device="cpu")
    study.save(tmp_path / "study")
    expected = studies2.answers(name, study)
    remove_models(monkeypatch)
    assert studies2.answers(name, torchnc.load(tmp_path / "study", device="cpu")) == expected


@pytest.mark.parametrize("design", [torchnc.simulate.additive, torchnc.simulate.binary])
def test_a_reports_tables_need_no_model(design, tmp_path, monkeypatch):
    sample = design(800)
    study = torchnc.fit(sample.data, **sample.roles, device="cpu")
    expected = tables(study, tmp_path / "before")
    study.save(tmp_path / "study")
    remove_models(monkeypatch)
    found = tables(torchnc.load(tmp_path / "study", device="cpu"), tmp_path / "after")
    assert {"curve.csv", "checks.csv"} <= set(found)
    assert found == expected


def test_a_refit_names_the_model_that_it_lacks(monkeypatch):
    study = torchnc.load(studies2.FOLDER / "auto.torchnc")
    remove_models(monkeypatch)
    with pytest.warns(torchnc.DataWarning, match="'flexible'"):
        study.sensitivity(lengthscales=[2])
