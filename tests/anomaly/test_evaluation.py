"""The measures, against their definitions."""

import numpy as np
import pytest
import torch

from dbnkit import DataError
from dbnkit.anomaly import evaluation


def test_auc_is_the_share_of_pairs_in_order_and_the_area_under_the_roc_curve():
    rng = np.random.default_rng(0)
    labels, scores = rng.random(60) < 0.3, rng.choice([0, 1, 2, 3, np.inf], 60)
    bad, good = scores[labels, None], scores[~labels]
    pairs = np.mean((bad > good) + (bad == good) / 2)
    assert evaluation.auc(labels, scores) == pytest.approx(pairs)
    assert evaluation.auc(np.split(labels, [7]), np.split(scores, [7])) == pytest.approx(pairs)
    assert np.trapezoid(*evaluation.roc(labels, scores)[::-1]) == pytest.approx(pairs)


def test_average_precision():
    assert evaluation.average_precision([1, 0, 1, 0], [4, 3, 2, 1]) == pytest.approx(
        (1 + 2 / 3) / 2
    )


def test_delays_and_false_alarms_stay_within_sequences():
    labels = [[0, 0, 1, 1, 1, 0, 0, 1], [1, 1, 0, 0]]
    alarms = [[1, 0, 0, 0, 1, 1, 0, 0], [1, 0, 1, 1]]
    np.testing.assert_array_equal(evaluation.delays(labels, alarms), [2, np.nan, 0])
    assert evaluation.false_alarms(labels, alarms) == 2


@pytest.mark.parametrize(
    ("labels", "scores", "cause"),
    [
        ([0, 1], [1, 2, 3], "shape"),
        ([-1, 1], [1, 2], "Labels"),
        ([1, 1], [1, 2], "the same"),
        ([0, 1], [1, np.nan], "NaN"),
    ],
)
def test_bad_input(labels, scores, cause):
    with pytest.raises(DataError, match=cause):
        evaluation.auc(labels, scores)


def test_scores_may_be_tensors_that_carry_gradients():
    scores = torch.tensor([1.0, 3.0, 2.0, 4.0], requires_grad=True)
    assert evaluation.auc([0, 0, 1, 1], scores) == 0.75
