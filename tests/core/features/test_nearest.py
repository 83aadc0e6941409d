"""Labels of raw rows, against distances on a matrix that pandas encoded."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import corestream as cs
from corestream.features import coding
from tests.core.features.tables import encoded, learnt, sales


@pytest.mark.parametrize(("shops", "k"), [(5, 1), (5, 6), (5, 40), (90, 6), (90, 40)])
def test_raw_rows_get_their_nearest_center(shops, k, monkeypatch):
    table = sales(20_000, shops)
    features = learnt(table, category_weight=3)
    model = cs.ClusteringCoreset(k, features=features).update(table).solve()
    rows = encoded(table, model.columns, {"stamp": table["stamp"].mean()})
    distances = np.column_stack([np.linalg.norm((rows - one) / model.scale, axis=1) for one in model.centers])

    # Several pieces, each of more than one run.
    monkeypatch.setattr(coding, "_PIECE_VALUES", 9000 * model._space.coding.stored_width)
    labels, found = model.assign(table, threads=2)
    np.testing.assert_array_equal(labels, distances.argmin(axis=1))
    np.testing.assert_allclose(found, distances.min(axis=1), rtol=1e-8)
    assert [len(part) for part in model.assign(table[:0])] == [0, 0]


def test_a_tie_falls_alike_for_raw_and_encoded_rows():
    """Each center holds the same shares of other levels, so rounding alone ranks them for the last level."""
    table = pd.DataFrame({"kind": list("abcdefghijklm") * 9})
    features = cs.FeatureLearner(categorical=["kind"]).update(table).solve()
    model = cs.ClusteringCoreset(4, features=features).update(table).solve()
    rng = np.random.default_rng(0)
    for _ in range(30):
        centers, shares = np.zeros_like(model.centers), rng.dirichlet(np.ones(12))
        centers[:, :12] = [rng.permutation(shares) for _ in centers]
        tied = replace(model, centers=centers)
        np.testing.assert_array_equal(tied.predict(table), tied.predict(features.transform(table)))


@pytest.mark.parametrize("value", [np.inf, -np.inf, -1e200])
def test_gaps_hide_no_bad_number(value):
    table = sales(500)
    model = cs.ClusteringCoreset(2, features=learnt(table)).update(table).solve()
    table.loc[499, "price"] = value
    with pytest.raises(cs.Error, match="at row 499, column 'price'"):
        model.predict(table)
