import ast
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd

import torchnc
from torchnc.models.registry import MODELS

ROOT = Path(__file__).parents[1]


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


def test_the_layers_hold_and_no_import_goes_in_a_circle():
    """import-linter reads the contracts in pyproject.toml, and sees the imports inside functions too."""
    found = subprocess.run(
        [Path(sys.executable).with_name("lint-imports"), "--no-cache"], cwd=ROOT, capture_output=True
    )
    assert found.returncode == 0, found.stdout.decode()


def test_nothing_compares_with_a_models_name():
    migrations = set((ROOT / "torchnc/storage").glob("version*.py"))
    for path in set((ROOT / "torchnc").rglob("*.py")) - migrations:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Compare | ast.MatchValue | ast.Subscript):
                texts = {part.value for part in ast.walk(node) if isinstance(part, ast.Constant)}
                assert not texts & set(MODELS) and "model.name" not in ast.unparse(node), (path, node.lineno)


def test_the_changelog_starts_with_this_version():
    headings = re.findall(r"^## (.*)", (ROOT / "CHANGELOG.md").read_text(encoding="utf-8"), re.M)
    assert headings[0] == torchnc.__version__
    assert len(set(headings)) == len(headings)
