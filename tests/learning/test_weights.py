"""A sequence with a weight of 3 counts as three copies."""

import copy

import numpy as np
import pytest

import dbnkit as dk
from tests.scale.fleets import assert_same_fit, blank, flights, local_client

WEIGHTS = [3, 0, 1, 2]


def started(**options):
    model = blank(**options)
    model.fit(flights(4), 1, restarts=1)
    return model


def test_weights_equal_copies(backend):
    weighted, data = started(), flights(4, gaps=backend == "torch")
    repeated = copy.deepcopy(weighted)
    copies = [sequence for sequence, n in zip(data, WEIGHTS, strict=True) for _ in range(n)]
    report = weighted.fit(data, 3, None, weights=WEIGHTS)
    assert_same_fit(weighted, report, repeated, repeated.fit(copies, 3, None))


def test_a_search_ranks_by_the_weighted_criterion():
    data = [{"sensors": each["sensors"]} for each in flights(2)]
    weighted = dk.search(dk.models.hmm, data, states=1, sensors=4, weights=[2, 1])
    repeated = dk.search(dk.models.hmm, [data[0], *data], states=1, sensors=4)
    assert weighted["bic"].item() == pytest.approx(repeated["bic"].item())


@pytest.mark.slow
def test_a_weighted_search_on_dask_equals_a_local_one():
    local, remote = blank(), blank()
    with local_client(2, processes=False) as client:
        report = remote.fit(flights(4), 4, None, weights=WEIGHTS, client=client)
    assert_same_fit(remote, report, local, local.fit(flights(4), 4, None, weights=WEIGHTS))


def test_a_checkpoint_knows_its_weights(tmp_path):
    blank().fit(flights(2), 0, weights=[1, 2], checkpoint=tmp_path / "fit")
    with pytest.raises(dk.ModelFileError, match="differs in: data"):
        blank().fit(flights(2), 0, weights=[2, 1], checkpoint=tmp_path / "fit")


@pytest.mark.parametrize("weights", [[1], [1, -1], [0, 0], [1, np.nan], "ab", 2])
def test_bad_weights_are_named(weights):
    with pytest.raises(dk.DbnkitError, match="`weights`"):
        blank().fit(flights(2), weights=weights)
