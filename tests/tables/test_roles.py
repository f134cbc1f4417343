import numpy as np
import pandas as pd
import pytest

from tests.tables.helpers import ROLES, refused
from torchnc.tables import Roles


def test_lists_take_a_name_none_or_any_sequence():
    roles = Roles.of(
        outcome="y", treatment=np.int64(3), nc_treatment="z", nc_outcome=None, covariates=pd.Index(["a", "b"])
    )
    assert roles == Roles("y", "3", ("z",), (), ("a", "b"))


def test_a_modifier_is_a_covariate_once():
    assert Roles.of(**ROLES, modifiers=["region", "race"]).covariates == ("age", "region", "race")


def test_a_covariate_may_also_be_the_cluster():
    assert Roles.of(**ROLES, cluster="region").columns.count("region") == 1


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"covariates": ["education"]}, "'education' is in two roles, nc_treatment and covariates"),
        ({"modifiers": "cigarettes"}, "'cigarettes' is in two roles"),
        ({"sampling_weights": "age"}, "'age' is in two roles"),
        ({"treatment": ["a", "b"]}, "treatment needs a column's name"),
        ({"outcome": None}, "outcome needs a column's name"),
        ({"covariates": [1.5]}, "covariates needs a column's name"),
        ({"covariate": "age"}, "Did you mean 'covariates'"),
        ({"categorical": "weight"}, "'weight' is the outcome"),
        ({"covariates": [f"x{i}" for i in range(2000)]}, "the limit is 2,000"),
    ],
)
def test_bad_roles_are_refused(keywords, message):
    with refused(message):
        Roles.of(**ROLES | keywords)
