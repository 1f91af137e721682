"""A pack's random order goes by blocks, so an epoch reads the disk forwards, and takes no more epochs for that."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.datasets import dump_svmlight_file

import csaga
from csaga._matrix.design import Design
from csaga._matrix.orders import MIXED_BLOCKS, Order
from csaga._solver.options import Options
from csaga._solver.prepare import prepare_data

N_ROWS = 32_000


@pytest.fixture(scope="module")
def pack(tmp_path_factory):
    """Its text is sorted by label."""
    folder = tmp_path_factory.mktemp("blocks")
    X, y = csaga.datasets.make_text_classification(N_ROWS, 3000, words_per_row=10)
    dump_svmlight_file(X[np.argsort(y)], np.sort(y), str(folder / "text"))
    csaga.pack_libsvm(folder / "text", folder / "pack")
    return csaga.load_packed(folder / "pack")


@pytest.mark.parametrize("seed", range(20))
def test_it_is_a_permutation_of_the_rows_that_are_due(seed):
    rng = np.random.default_rng(seed)
    order = Order("reshuffle", n_rows := int(rng.integers(1, 3000)), seed, block=int(rng.integers(1, 50)))
    among = rng.integers(0, n_rows, rng.integers(1, 2 * n_rows))
    assert_array_equal(np.sort(order.rows(0)), np.arange(n_rows))
    assert_array_equal(np.sort(order.rows(0, among)), np.sort(among))
    assert_array_equal(order.rows(0, among), order.rows(0, np.sort(among)))


def test_a_few_blocks_are_well_mixed_at_a_time_and_differ_between_epochs():
    order = Order("reshuffle", 25_600, 0, block=100)
    first, second = (order.rows(epoch).reshape(-1, MIXED_BLOCKS * 100) // 100 for epoch in (0, 1))
    assert all(len(set(blocks)) == MIXED_BLOCKS for blocks in first)
    assert np.mean(first[:, 1:] == first[:, :-1]) == pytest.approx(1 / MIXED_BLOCKS, rel=0.1)
    assert set(first[0]) != set(second[0])


def test_only_a_pack_in_the_automatic_mode_takes_it(pack, tmp_path):
    def block(X, **options):
        return prepare_data(Options(order="reshuffle", **options), X).shards.whole.order.block

    in_runs = pack[0].copy()
    np.save(tmp_path / "values", in_runs.data)
    in_runs.data = np.load(tmp_path / "values.npy", mmap_mode="r")
    assert block(pack[0]) == N_ROWS // 256
    assert block(pack[0], step_size=0.1) == block(pack[0].copy()) == block(in_runs) == 0


@pytest.mark.parametrize("n_blocks", [256, 1000 * MIXED_BLOCKS])
@pytest.mark.parametrize("options", [{}, {"l1_ratio": 1}, {"loss": "hinge", "tol": 1e-4}], ids=["L2", "L1", "hinge"])
def test_it_takes_hardly_more_epochs_than_a_uniform_order(pack, options, n_blocks, monkeypatch):
    monkeypatch.setattr("csaga._storage.loading._FEWEST_BLOCKS", n_blocks)
    options = {"alpha": 3 / N_ROWS, "order": "reshuffle", "tol": 1e-6, **options}
    by_blocks, uniform = (csaga.solve(X, pack[1], **options) for X in (pack[0], pack[0].copy()))
    assert by_blocks.objective == pytest.approx(uniform.objective, rel=options["tol"])
    assert by_blocks.n_iter <= max(uniform.n_iter + 2, 1.2 * uniform.n_iter)


def test_from_a_disk_each_block_is_asked_for_once_in_an_epoch(pack, monkeypatch):
    asked, page_in = [], Design.page_in
    monkeypatch.setattr(Design, "page_in", lambda design, rows: asked.append(rows.start) or page_in(design, rows))
    monkeypatch.setattr("csaga._solver.automatic.epochs.read_ahead._READERS", 1)
    options = {"order": "reshuffle", "tol": 0, "max_iter": 1}
    cached = csaga.solve(*pack, **options)
    assert not asked
    monkeypatch.setattr("csaga._storage.store.memory_limit", lambda: 0)
    assert csaga.solve(*pack, **options).objective == pytest.approx(cached.objective, rel=1e-2)
    assert sorted(asked) == list(range(0, N_ROWS, N_ROWS // 256))
    rows = Order("reshuffle", N_ROWS, 0, block=125).rows(0)
    assert set(rows[: 2 * MIXED_BLOCKS * 125] // 125 * 125) == set(asked[: 2 * MIXED_BLOCKS])
