import pytest
from helpers import FORMULA, PRIVATE_PUBLIC, TRAVEL, quietly

import nlogit_sm as nl


@pytest.fixture
def travel():
    return nl.datasets.travel_mode()


@pytest.fixture(scope="session")
def mnl():
    return nl.MultinomialLogit.from_formula(FORMULA, nl.datasets.travel_mode(), **TRAVEL).fit()


@pytest.fixture(scope="session")
def ru1():
    model = nl.NestedLogit.from_formula(
        FORMULA, nl.datasets.travel_mode(), nests=PRIVATE_PUBLIC, normalization="RU1", **TRAVEL
    )
    return quietly(model.fit)
