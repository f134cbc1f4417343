import numpy as np
import pytest
import torch

from tests.tables.helpers import births, changed, column, decoded, load, refused
from torchnc.core.columns import CLUSTER, WEIGHT
from torchnc.tables import load_population

FRAME = births()


def test_named_columns_get_the_fitted_encodings():
    table = load(FRAME, labels={"male": {0: "girl", 1: "boy"}})
    names = ["age", "region", "male"]
    population = load_population(FRAME[names].iloc[[5]], table, names)
    expected = torch.zeros(table.layout.width, dtype=torch.float64, device="cpu")
    places = [column(table, name).index for name in names]
    expected[:2], expected[places] = 1, table.values[5, places]
    assert population.values.tolist() == [expected.tolist()]


def test_the_recipe_applies_without_its_filters():
    derived = {"older": {"when": {"age": {"above": 30}}}}
    table = load(
        FRAME, covariates="older", derived=derived, filters={"order": [1, 2]}, missing_codes={"age": 99}
    )
    population = load_population(changed(FRAME, "age", [0], 99)[["age"]], table, ["older"])
    assert (population.n_rows, population.missing, population.flow[-1].removed) == (119, {"older": 1}, 1)
    np.testing.assert_allclose(decoded(population, "older"), FRAME["age"][1:] > 30, atol=1e-15)


def test_weights_and_clusters_apply_if_present():
    frame = FRAME.assign(survey=[1.0, 3.0] * 60, site=np.arange(120) // 2)
    table = load(frame, sampling_weights="survey", cluster="site")
    with_design, without = (load_population(x.head(4), table, ["age"]) for x in (frame, FRAME))
    assert with_design.values[:, [WEIGHT, CLUSTER]].T.tolist() == [[0.5, 1.5, 0.5, 1.5], [0, 0, 1, 1]]
    assert without.values[:, [WEIGHT, CLUSTER]].T.tolist() == [[1, 1, 1, 1], [0, 1, 2, 3]]
    assert (with_design.layout.clusters, without.layout.clusters) == (2, 0)


def test_kept_missing_covariates_are_encoded_as_in_the_fit():
    frame = changed(changed(FRAME, "age", [0, 1], np.nan), "region", [1, 2], None)
    table = load(frame, missing_covariates="keep")
    population = load_population(frame, table, [column.name for column in table.layout.columns])
    assert torch.equal(population.values, table.values)


def test_an_undeclared_code_is_refused():
    with refused("'age' has 99 in 1 row,"):
        load_population(changed(FRAME, "age", [0], 99), load(FRAME), ["age"])


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (changed(FRAME, "region", [3], "west"), "'region' has the level 'west'"),
        (FRAME.drop(columns="age"), "'age' is not in the population"),
        (changed(FRAME, "age", [3], "old"), "'old' in row 3"),
        (FRAME.head(0), "no row that can be used"),
    ],
)
def test_a_bad_population_is_refused(frame, message):
    with refused(message):
        load_population(frame, load(FRAME), ["age", "region"])
