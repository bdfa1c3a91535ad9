"""Long shuffled frames are read by faster means, which must give what the plain ones do."""

import numpy as np
import pandas as pd
import pytest
from helpers import KEYS
from numpy.testing import assert_allclose, assert_array_equal

import nlogit_sm as nl
from nlogit_sm._data import numbering
from nlogit_sm._formula import features

RNG = np.random.default_rng(0)
NUMBERS = RNG.permutation(900) // 3
IDS = {
    "short": [f"case {n}" for n in NUMBERS],
    "any length": ["é" * (n % 50) + "\0" * (n // 50) for n in NUMBERS],
    "alike for 64 bytes": ["x" * 70 + str(n) if n % 2 else str(n) for n in NUMBERS],
    "with a gap": [str(n) if n else None for n in NUMBERS],
    "all distinct": [str(n) for n in range(900)],
}


@pytest.fixture
def small_blocks(monkeypatch):
    for name, value in {"_MANY_ROWS": 10, "_PROBED_ROWS": 5, "_BLOCK_ROWS": 64}.items():
        monkeypatch.setattr(numbering, name, value)
    monkeypatch.setattr(features, "_CACHED_ROWS", 50)
    monkeypatch.setattr(features, "_THREAD_ROWS", 200)


def assert_numbered_as_by_a_dict(column):
    codes, labels = numbering.factorize(column)
    known = {text: i for i, text in enumerate(dict.fromkeys(column.dropna()))}
    assert list(labels) == list(known)
    assert_array_equal(codes, [known.get(text, -1) for text in column])


@pytest.mark.parametrize("name", IDS)
@pytest.mark.parametrize("kind", ["pandas", "string", "large_string"])
def test_text_ids(name, kind, small_blocks):
    arrow = pytest.importorskip("pyarrow")
    dtype = "string[pyarrow]" if kind == "pandas" else pd.ArrowDtype(getattr(arrow, kind)())
    column = pd.Series(IDS[name], dtype=dtype)
    assert_numbered_as_by_a_dict(column)
    assert_numbered_as_by_a_dict(pd.concat([column.iloc[501:], column.iloc[7:333]]))


def test_ids_that_share_a_fingerprint_stay_apart(small_blocks, monkeypatch):
    pytest.importorskip("pyarrow")
    prints = numbering._fingerprints
    monkeypatch.setattr(numbering, "_fingerprints", lambda text: prints(text) & np.uint64(7 << 60))
    assert_numbered_as_by_a_dict(pd.Series(IDS["short"], dtype="string[pyarrow]"))


def test_distinct_ids_seldom_share_a_fingerprint():
    pytest.importorskip("pyarrow")
    text = pd.array([f"case {n}" for n in range(100_000)], dtype="string[pyarrow]")
    assert len(np.unique(numbering._fingerprints(text) >> np.uint64(24))) > 99_990


def test_the_order_of_the_rows_changes_no_figure(small_blocks):
    pytest.importorskip("pyarrow")
    frame = pd.DataFrame({"case": np.arange(300).repeat(3), "alt": list("abc") * 300})
    frame[["x", "z"]] = RNG.normal(size=(900, 2))
    draw = frame["x"] + RNG.gumbel(size=900)
    frame["choice"] = draw == draw.groupby(frame["case"]).transform("max")
    untidy = frame.sample(frac=1, random_state=0).astype({"case": "string[pyarrow]"})
    plain, found = (
        nl.MultinomialLogit.from_formula("choice ~ x * z", data, base="a", **KEYS).fit()
        for data in (frame, untidy)
    )
    assert_allclose(found.params[plain.params.index], plain.params, rtol=1e-9)
    assert_allclose(found.predict(untidy).sort_index(), plain.predict(frame), rtol=1e-9)
