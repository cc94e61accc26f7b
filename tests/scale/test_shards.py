import errno
import io

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import dbnkit as dk
from dbnkit import models
from dbnkit.learning import batch_cache
from dbnkit.learning.training_set import TrainingSet
from dbnkit.network.checking import check_data
from dbnkit.shards import cut, divide
from tests.scale.fleets import TIGHT, assert_same_fit, blank, flights

pytestmark = pytest.mark.filterwarnings("ignore::dbnkit.DbnkitWarning")


@given(st.lists(st.integers(1, 50), min_size=1, max_size=30), st.integers(1, 60))
def test_shards_cover_the_data_in_order(lengths, size):
    for slices in (cut(lengths, size), divide(lengths, size)):
        assert [n for part in slices for n in lengths[part]] == lengths
        assert all(lengths[part] for part in slices)
    assert all(sum(lengths[s]) <= size or len(lengths[s]) == 1 for s in cut(lengths, size))
    assert len(divide(lengths, size)) <= size


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize(
    "declare",
    [blank, lambda **options: models.ar_hmm(2, 4).compile(**options)],
    ids=["sms_var", "ar_hmm"],
)
def test_a_fit_from_disk_equals_one_in_memory(declare, gaps):
    data, spilled, whole = flights(gaps=gaps), declare(memory_limit=TIGHT), declare()
    assert_same_fit(spilled, spilled.fit(data, 3, None), whole, whole.fit(data, 3, None))


def test_only_the_budget_stays_in_memory():
    model = blank(memory_limit=TIGHT)
    training_set = TrainingSet(model.engine, *check_data(model.net, flights()))
    kept, batches = batch_cache.BatchCache(100_000), list(training_set.batches)
    for batch in batches:
        kept.add(batch)
    resident = [a for a, b in zip(kept, batches, strict=True) if a is b]
    assert 0 < len(resident) < len(batches)
    arrays = (part for batch in resident for part in batch_cache._take_apart(batch)[1])
    assert sum(getattr(part, "nbytes", 0) for part in arrays) <= 100_000


def test_a_full_disk_is_named_and_leaves_the_model_alone(monkeypatch):
    class Full(io.BytesIO):
        def write(self, _):
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(batch_cache.tempfile, "TemporaryFile", Full)
    model = blank(memory_limit=TIGHT)
    with pytest.raises(dk.TooLargeError, match="TMPDIR"):
        model.fit(flights())
    assert all(map(torch.equal, model.parameters(), blank().parameters()))
