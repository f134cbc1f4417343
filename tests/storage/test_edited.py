"""A file that was edited is refused by `load`, for the reason that each test names."""

import io
import json
import random
import re
import zipfile
from dataclasses import fields
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest

import torchnc
from tests.pretend_cuda import pretend_cuda
from tests.released.studies import fit
from torchnc.plans.specification import ModelRecord
from torchnc.storage import archive, records

VERSION_1 = Path(__file__).parents[1] / "released" / "version1" / "flexible_nystrom.torchnc"


@pytest.fixture(scope="module")
def version_2(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "study"
    fit("flexible_nystrom").save(path)
    return path


def edited(source, folder, change=lambda document: None, arrays=lambda array: array, reseal=False):
    """A whole copy of `source`, with every member that the edit leaves alone."""
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(folder / "edited", "w") as new:
        document = json.loads(old.read("study.json"))
        change(document)
        if reseal:
            del document["sha256"]
            document["sha256"] = archive._digest(document)
        new.writestr("study.json", json.dumps(document, indent=1))
        for name in set(old.namelist()) - {"study.json"}:
            with new.open(name, "w") as member:
                np.save(member, arrays(np.load(io.BytesIO(old.read(name)))))
    return folder / "edited"


def node(document, name):
    return [node for node in document["nodes"] if node["class"] == name][-1]


def record(document, kind):
    return [record for record in document["records"] if record["kind"] == kind][-1]


def test_a_copy_that_changes_nothing_opens(version_2, tmp_path):
    for source in (VERSION_1, version_2):
        assert torchnc.load(edited(source, tmp_path)).n_rows == 80


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda d: d["nodes"][0].update({"class": "Path"}), "no class 'Path'"),
        (lambda d: node(d, "Plan")["fields"].update(origin="0"), "0 stands where the schema has number"),
        (lambda d: node(d, "Plan")["fields"].pop("origin"), "a plan record has other fields"),
        (lambda d: node(d, "Choice")["fields"].update(more=1), "a choice record has other fields"),
        (lambda d: node(d, "Study")["fields"].update(table={"node": 0}), "where version 1 has a Table"),
        (lambda d: node(d, "Layout")["fields"].update(width=3), "do not match their description"),
        (lambda d: node(d, "Column")["fields"].update(index=99), "not in its table"),
        (lambda d: node(d, "Tuning")["fields"]["penalties"]["dict"].pop(), "do not match its terms"),
        (lambda d: node(d, "Weighted")["fields"].update(coefficients={"array": 0}), "cannot be multiplied"),
        (lambda d: node(d, "Model")["fields"].update(method="other"), "method 'other'"),
        (lambda d: node(d, "Nystrom")["fields"].update(rank=-1), "rank is -1"),
        (lambda d: d.update(budget=-1), "budget"),
        (lambda d: d.update(version=0), "version 0"),
    ],
)
def test_an_edited_file_of_version_1_is_refused(change, cause, tmp_path):
    with pytest.raises(torchnc.DataError, match=f"not a whole.*{cause}"):
        torchnc.load(edited(VERSION_1, tmp_path, change))


def test_an_edited_index_never_reaches_a_gpu(tmp_path):
    path = edited(VERSION_1, tmp_path, arrays=lambda a: a + 99 if a.dtype == int else a)
    with pretend_cuda() as device:
        with pytest.raises(torchnc.DataError, match="not a whole"):
            torchnc.load(path)
        assert not device.operations
        assert "cuda:0" in torchnc.load(VERSION_1).summary()


@pytest.mark.parametrize("arrays", [lambda a: a * np.nan, lambda a: a.astype("float32"), lambda a: a[:-1]])
def test_version_1_refuses_arrays_that_no_fit_gives(arrays, tmp_path):
    with pytest.raises(torchnc.DataError, match="not a whole"):
        torchnc.load(edited(VERSION_1, tmp_path, arrays=arrays))


def test_version_2_notices_a_change_to_any_value(version_2, tmp_path):
    def nudge(document):
        found = random.Random(seed).choice(
            [r for r in document["records"] if r["kind"] in ("column", "tuning")]
        )
        found["loss" if "loss" in found else "centre"] += 1e-9

    for seed in range(5):  # noqa: B007
        with pytest.raises(torchnc.DataError, match="description does not match its checksum"):
            torchnc.load(edited(version_2, tmp_path, nudge))
    with pytest.raises(torchnc.DataError, match="array does not match its checksum"):
        torchnc.load(edited(version_2, tmp_path, arrays=lambda a: a + 1e-9 if a.dtype == float else a))
    with pytest.raises(torchnc.DataError, match="not a whole"):
        torchnc.load(edited(version_2, tmp_path, lambda document: document.update(version=1)))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda d: d["records"][0].update(kind="Path"), "not a whole.*'Path'"),
        (lambda d: record(d, "study").update(table=0), "0 stands where the schema has table"),
        (lambda d: record(d, "specification")["model"].update(code="x"), "model record has other fields"),
        (lambda d: record(d, "bridge")["solver"].update(name="mine"), "needs the solver 'mine'"),
    ],
)
def test_only_the_schemas_kinds_are_built_whatever_the_checksum_says(change, cause, version_2, tmp_path):
    with pytest.raises(torchnc.DataError, match=cause):
        torchnc.load(edited(version_2, tmp_path, change, reseal=True))


def test_the_schema_holds_every_field_and_names_no_class(version_2):
    kinds = records.KINDS | {"model": ModelRecord}
    assert set(records.SCHEMA) == set(kinds)
    for kind, made in kinds.items():
        saved = {records._ATTRIBUTES.get((kind, key), key) for key in records.SCHEMA[kind]}
        assert saved == ({"parts"} if kind == "sentence" else {field.name for field in fields(made)}), kind
    schema = files("torchnc.storage").joinpath("schema.toml").read_text(encoding="utf-8")
    written = re.findall(r'"(?:kind|name)": "(.*?)"', zipfile.ZipFile(version_2).read("study.json").decode())
    words = {*written, *re.findall(r"\w+", re.sub("#.*", "", schema))}
    assert not words & {made.__name__ for made in records.KINDS.values()}


def renamings(value):
    """Each way to rename one text, or to drop one item of a list, as a container and a key."""
    for key, item in value.items() if isinstance(value, dict) else enumerate(value):
        if isinstance(item, dict | list):
            yield from renamings(item)
        if isinstance(item, str) or (isinstance(item, list) and item):
            yield value, key


def test_no_edit_of_version_1_fails_after_load(tmp_path):
    source, refusals = VERSION_1.with_name("linear_nystrom.torchnc"), 0
    count = len(list(renamings(json.loads(zipfile.ZipFile(source).read("study.json")))))

    def change(document):
        holder, key = list(renamings(document))[place]
        holder[key] = holder[key] + "!" if isinstance(holder[key], str) else holder[key][:-1]

    for place in range(count):  # noqa: B007
        try:
            study = torchnc.load(edited(source, tmp_path, change))
        except torchnc.DataError:
            refusals += 1
            continue
        assert np.isfinite(study.dose_response([0.5], treated_at=0.0).std_error).all()
        assert study.summary() and study.bridge.inputs
    assert refusals > count / 2
