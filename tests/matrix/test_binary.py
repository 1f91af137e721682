"""A sparse X whose stored values are all 1 is read by its indices alone, and gives the same bits."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import csaga
from csaga._matrix.design import Design
from csaga._matrix.validation import make_design
from csaga._native.data import copies

X, Y = csaga.datasets.make_text_classification(600, 900, words_per_row=20)
X.data[:] = 1


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("size", [1, 2, 7, 8193, 20001])
def test_any_other_value_is_seen(size, dtype):
    values = np.ones(size, dtype)
    assert copies.are_ones(values)
    for place in {0, size // 2, size - 1}:
        for other in (-1, np.nan, np.nextafter(values[0], 2, dtype=dtype)):
            changed = values.copy()
            changed[place] = other
            assert not copies.are_ones(changed)


def test_a_copy_holds_no_values():
    rows, columns = np.arange(0, 600, 2), np.arange(5, 800)
    copy = make_design(X).take(rows, columns)
    for each in (copy, Design.stacked([copy.row_range(slice(0, 100)), copy.row_range(slice(100, 300))])):
        assert each.values.strides == (0,) and (each.matrix != X[rows][:, columns]).nnz == 0
    assert_array_equal(pickle.loads(pickle.dumps(copy)).squared_norms, X[rows][:, columns].getnnz(axis=1))


def test_duplicates_are_still_summed():
    twice = X[:1].copy()
    twice.data, twice.indices, twice.indptr = np.ones(2000), np.arange(2000, dtype="i4") % 2, np.array([0, 2000], "i4")
    design = make_design(twice)
    assert not design.is_binary and design.values.tolist() == [1000, 1000]


@pytest.mark.parametrize(
    "options",
    [{}, {"l1_ratio": 1}, {"standardize": True}, {"step_size": 0.01, "tol": 0, "max_iter": 3}, {"loss": "hinge"}],
)
def test_the_bits_are_those_of_a_fit_that_reads_the_values(options, mode, monkeypatch):
    options = {"alpha": 3e-3, **mode, **options}
    assert make_design(X).is_binary
    binary = csaga.solve(X, Y, **options)
    monkeypatch.setattr(copies, "are_ones", lambda _: False)
    assert_array_equal(binary.coef, csaga.solve(X, Y, **options).coef)
