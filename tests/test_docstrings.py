"""`help()` is a reference: each public function explains its arguments, and its example runs."""

import doctest
import inspect
import re

import matplotlib.pyplot as plt
import pytest
import torch

import torchnc
from torchnc.output.report import write_report

CLASSES = (torchnc.Study, torchnc.Curve, torchnc.Curves, torchnc.Diagnostics)
FUNCTIONS = [
    *filter(inspect.isfunction, (getattr(torchnc, name) for name in torchnc.__all__)),
    *(
        method
        for kind in CLASSES
        for name, method in inspect.getmembers(kind, inspect.isfunction)
        if not name.startswith("_") and method.__module__.startswith("torchnc")
    ),
    *(torchnc.Bridge.forward, torchnc.Bridge.encode, torchnc.tables.prepare, write_report),
    *(torchnc.Falsification.plot, torchnc.Calibration.plot),
    *(torchnc.CG, torchnc.Cholesky, torchnc.Nystrom, torchnc.RandomFeatures),
]


def section(function, title):
    found = re.search(rf"^{title}\n-+\n(.*?)(?:\n\n|\Z)", inspect.getdoc(function), re.S | re.M)
    return found[1] if found else ""


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__qualname__)
def test_every_argument_is_explained_and_the_example_runs(function, tmp_path, monkeypatch):
    signature = inspect.signature(function)
    heads = [line.split(" : ")[0] for line in section(function, "Parameters").splitlines() if line[0] != " "]
    assert set(re.findall(r"\w+", " ".join(heads))) == set(signature.parameters) - {"self"}
    assert bool(section(function, "Returns")) == (signature.return_annotation is not None)
    monkeypatch.chdir(tmp_path)
    names = {"torch": torch, "torchnc": torchnc}
    example = doctest.DocTestParser().get_doctest(section(function, "Examples"), names, "example", None, 0)
    result = doctest.DocTestRunner().run(example)
    plt.close("all")
    assert result.attempted > result.failed == 0


def test_fit_explains_each_cleaning_keyword():
    assert [key for key in torchnc.tables.Recipe.KEYS if key not in torchnc.fit.__doc__] == []
