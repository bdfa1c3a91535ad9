"""The fast way to number shuffled text ids agrees with pandas."""

import numpy as np
import pandas as pd
import pytest

from nlogit_sm._data import factorize as module

pyarrow = pytest.importorskip("pyarrow")


def ids(extra, dtype="string[pyarrow]"):
    """In several chunks, the first of which starts inside its buffer."""
    labels = [*(f"person {i}" for i in range(50_000)), *extra] * 3
    shuffled = np.random.default_rng(0).permutation(np.array(labels, dtype=object))
    return pd.concat([pd.Series(part, dtype=dtype) for part in np.array_split(shuffled, 4)])[7:]


def assert_as_pandas(column):
    (codes, labels), (expected_codes, expected) = module.factorize(column), pd.factorize(column)
    np.testing.assert_array_equal(codes, expected_codes)
    assert list(labels) == list(expected)


@pytest.mark.parametrize("dtype", ["string[pyarrow]", pd.ArrowDtype(pyarrow.string())])
@pytest.mark.parametrize(
    "extra",
    [
        ["", " ", "person 1 ", "person 1\0", "é", "人" * 13],
        ["sixteen bytes ab", "sixteen bytes ac"],
        ["x" * 500],
        [None],
    ],
)
def test_awkward_labels(extra, dtype):
    assert_as_pandas(ids(extra, dtype))


def test_labels_that_share_a_key(monkeypatch):
    monkeypatch.setattr(module, "_ODD_MULTIPLIER", np.uint64(0))
    assert_as_pandas(ids([]))
