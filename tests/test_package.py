import ast
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import torchnc

ROOT = Path(__file__).parents[1]
LAYERS = ["core", "tables", "kernels", "solvers", "estimators", "study", "output", "simulate", "run"]


def test_a_wheel_runs_a_study_outside_the_checkout(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(ROOT / "torchnc", source / "torchnc", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation", source], check=True, capture_output=True
    )
    shutil.unpack_archive(next(source.glob("dist/*.whl")), tmp_path / "site", "zip")
    torchnc.simulate.cosine(300).data.to_csv(tmp_path / "rows.csv", index=False)
    (tmp_path / "study.toml").write_text(
        'data = "rows.csv"\noutcome = "y"\ntreatment = "d"\nnc_treatment = "z2"\nnc_outcome = "w2"\ndoses = [0, 1]\n'
    )
    program = "from torchnc import cli; assert '/site/' in cli.__file__; raise SystemExit(cli.main())"
    command, environment = (
        [sys.executable, "-c", program, "run", "study.toml"],
        os.environ | {"PYTHONPATH": "site"},
    )
    subprocess.run(command, cwd=tmp_path, env=environment, check=True)
    assert pd.read_csv(tmp_path / "results/study/curve.csv").dose.tolist() == [0, 1]


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_from_those_above_it(layer):
    for path in (ROOT / "torchnc" / layer).glob("*.py"):
        text = path.read_text()
        modules = [node.module for node in ast.parse(text).body if isinstance(node, ast.ImportFrom)]
        used = {module.split(".")[1] for module in modules if module.startswith("torchnc.")}
        assert used <= set(LAYERS[: LAYERS.index(layer) + 1]), path
        # The device guard cannot see a copy to the host.
        assert layer not in ("kernels", "solvers", "estimators") or not re.search(r"\.(cpu|numpy)\(", text), (
            path
        )


@pytest.mark.parametrize("page", ["README.md", "docs/effects.md"])
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    names = {}
    exec("\n".join(blocks), names)
    assert isinstance(names["curve"], torchnc.Curve)
    assert names["curve"].to_frame().estimate.notna().all()


def test_links_between_pages_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
