"""What a Dask fit does to its rows and its messages, without a cluster."""

import pickle
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from csaga._dask.mixing import dealt
from csaga._dask.parcel import Parcel
from csaga._solver.automatic.epochs.frugal_rounds import shortened


@pytest.mark.parametrize("seed", range(30))
def test_each_row_is_dealt_once_and_the_shards_at_a_table_are_even(seed):
    rng = np.random.default_rng(seed)
    n_workers = rng.choice([1, 2, 3, 16, 40])
    sizes = rng.choice([1, 2, 7, 300], n_workers + rng.integers(9)).tolist()
    held = [part.tolist() for part in np.array_split(rng.permutation(len(sizes)), n_workers)]
    layout = dealt(held, sizes, [size * 10 ** rng.integers(7) for size in sizes], rng.integers(1, 5), seed)
    shards = [[(cut.number, row) for cut in cuts for row in cut.rows()] for own in layout for cuts in own]
    assert sorted(sum(shards, [])) == [(k, row) for k, size in enumerate(sizes) for row in range(size)]
    assert all(layout) and all(shards)
    assert n_workers > 16 or np.ptp(list(map(len, shards))) <= 1
    holder = {k: g for g, numbers in enumerate(held) for k in numbers}
    assert max(len({holder[cut.number] for cut in cuts}) for own in layout for cuts in own) <= 16


def test_rows_with_a_period_are_mixed_too():
    for (cuts,) in dealt([[0], [1]], [4000, 4000], [4000, 4000], 1, 0):
        assert np.concatenate([cut.rows() % 2 for cut in cuts]).mean() == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize(
    ("array", "share"),
    [
        (np.sin(np.arange(6000.0)).reshape(-1, 3), 1),
        (np.sin(np.arange(6000.0))[::2], 1),
        (np.arange(6000.0), 0.5),
        (shortened(np.sin(np.arange(6000.0))), 0.5),
        (shortened(1e-50 * np.sin(np.arange(6000.0))), 1),
        (np.repeat([0.0, -0.0, np.nan, 0.1], [5970, 10, 10, 10]), 0.03),
        (np.repeat(np.array([0, 7], np.int32), [5990, 10]), 0.05),
        (np.zeros(6000), 0.02),
    ],
)
def test_a_parcel_is_a_short_snapshot_that_loses_no_bit(array, share):
    before = array.copy()
    parcel = Parcel({"one": array, "same": array})
    array += 1
    opened = pickle.loads(pickle.dumps(parcel)).open()
    assert opened["one"] is opened["same"] and opened["one"].flags.writeable and opened["one"].dtype == before.dtype
    assert_array_equal(opened["one"].view(np.uint8), before.view(np.uint8))
    assert sys.getsizeof(parcel) < share * before.nbytes + 400
