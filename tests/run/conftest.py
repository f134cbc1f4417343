import pytest

from tests.output.people import dot


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing takes most of a small run's time, so tests of the tables skip it."""
    monkeypatch.setattr("torchnc.output.report.figure_files", lambda *_: {"png": dot()})
