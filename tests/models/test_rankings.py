import numpy as np
import pandas as pd
import pytest
from helpers import (
    SMALL,
    TRAVEL,
    assert_same_fit,
    by_case,
    check_recovery,
    maker,
    random_frame,
)
from scipy import special

import nlogit_sm as nl


def test_ranks_are_successive_choices_counted_once():
    make = maker(nl.RankOrderedLogit)
    frame = random_frame(0, 600, "abcd").assign(
        choice=np.tile([1, 2, np.nan, np.nan, 1, 2, 3, 4], 300)
    )
    results = check_recovery(make, frame, {})
    frame = results.model.data.frame
    stages = pd.concat(
        frame[
            ~(frame["choice"] < k) & frame["case"].isin(frame["case"][frame["choice"] == k])
        ].assign(
            owner=lambda d: d["case"],
            case=lambda d, k=k: d["case"] + 1000 * k,
            choice=lambda d, k=k: d["choice"] == k,
        )
        for k in (1, 2, 3)
    )
    exploded = maker(nl.MultinomialLogit)(stages).fit(
        cov_type="cluster", cov_kwds={"groups": "owner", "use_correction": False}
    )
    assert_same_fit(results.model.fit(cov_type="HC0"), exploded)
    assert results.nobs == 600


def test_one_rank_is_the_mnl(travel):
    ranked = nl.RankOrderedLogit.from_formula(
        SMALL, travel.assign(choice=travel["choice"].where(travel["choice"] == 1)), **TRAVEL
    )
    assert_same_fit(ranked.fit(), nl.MultinomialLogit.from_formula(SMALL, travel, **TRAVEL).fit())


@pytest.mark.parametrize(
    ("ranks", "message"),
    [
        ([1, 1, 2, 3], "tied"),
        ([1, 3, np.nan, np.nan], "gap"),
        ([0, 1, 2, 3], "ranks from 1"),
        ([1, 1.5, 2, 3], "ranks from 1"),
    ],
)
def test_bad_ranks(ranks, message):
    with pytest.raises(ValueError, match=message):
        maker(nl.RankOrderedLogit)(random_frame(0, 10, "abcd").assign(choice=np.tile(ranks, 10)))


@pytest.mark.parametrize("remove_best", [True, False])
def test_best_worst_by_hand(remove_best):
    frame = random_frame(0, 30, "abcd").assign(choice=np.tile([0, 1, 0, -1], 30))
    v = by_case(frame["x"] - 0.7 * frame["z"], 4)
    worst = special.log_softmax(-0.6 * (np.delete(v, 1, axis=1) if remove_best else v), axis=1)[
        :, -1
    ]
    model = maker(nl.BestWorstLogit, remove_best=remove_best)(frame)
    np.testing.assert_allclose(
        model.loglikeobs([1, -0.7, 0.6]), special.log_softmax(v, axis=1)[:, 1] + worst
    )


def test_best_worst_recovery():
    frame = random_frame(1, 1500, "abcd").assign(choice=np.tile([0, 1, 0, -1], 1500))
    results = check_recovery(maker(nl.BestWorstLogit), frame, {"scale:worst": 0.6})
    assert results.lr_test().statistic == pytest.approx(
        2 * (results.llf - results.model.fit_constrained("scale:worst = 1").llf)
    )
    with pytest.raises(ValueError, match="no worst"):
        maker(nl.BestWorstLogit)(frame.assign(choice=frame["choice"].clip(0)))
