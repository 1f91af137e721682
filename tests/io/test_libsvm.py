"""The reader against scikit-learn's, against exact arithmetic, and on untidy and broken files."""

import bz2
import gzip
import io
import locale
import lzma
import os
import re
import tracemalloc
from decimal import Decimal, localcontext
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

from csaga import load_libsvm

CLEAN = "1 1:0.5 3:0.001\n-1\n1 2:-7 3:2\n"
EXPECTED = [[0.5, 0, 0.001], [0, 0, 0], [0, -7, 2]]


@pytest.fixture(params=[1, 7, 2**19], ids=lambda size: f"chunk{size}")
def chunks(request, monkeypatch):
    monkeypatch.setattr("csaga._io.text_source.CHUNK_BYTES", request.param)


def read(content, **options):
    return load_libsvm(io.StringIO(content, newline="") if isinstance(content, str) else io.BytesIO(content), **options)


def assert_same(ours, theirs):
    assert ours[0].shape == theirs[0].shape and ours[0].dtype == theirs[0].dtype
    for name in ("data", "indices", "indptr"):
        assert_array_equal(getattr(ours[0], name), getattr(theirs[0], name))
    assert list(ours[1]) == list(theirs[1])


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.rstrip(),
        CLEAN.replace(" ", " \t  ").replace("\n", " \n\n \t\n "),
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        *(("# größe: 1:2\n" + CLEAN.replace("\n", "#ü\n")).encode(name) for name in ("latin-1", "utf-8", "utf-16")),
        *(module.compress(CLEAN.encode()) for module in (bz2, lzma)),
        gzip.compress(CLEAN.encode(), mtime=0),  # the time would differ between the processes that collect tests
        gzip.compress(CLEAN[:9].encode("utf-16"), mtime=0) + gzip.compress(CLEAN[9:].encode("utf-16-le"), mtime=0),
        "+1 qid:4 3:1E-3 1:.5\n-1.0 qid:4\n1e0 qid:5 3:+2. 02:-7e+00\n",
        "1 0:0.5 2:0.001\n\ufeff-1\n1 1:-7 2:2\n",
    ],
)
def test_untidy_files_give_the_clean_result(content, chunks):
    X, y = read(content)
    assert_array_equal(X.toarray(), EXPECTED)
    assert X.indices.tolist() == [0, 2, 1, 2] and y.tolist() == [1, -1, 1]
    assert X.indices.dtype == np.int32 and X.data.flags.writeable


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("1 2:1 2:3", "index 2 is repeated"),
        ("1 5:1 2:3 5:1", "index 5 is repeated"),
        ("1 -2:1", "is negative"),
        ("1 2.5:1", "not a plain integer"),
        ("1 2:1,5", "decimal comma"),
        ("1,5 2:1", "decimal comma"),
        ("label index:value", "header line"),
        ("1 2:nan", "NaN or infinity"),
        ("-Inf 2:1", "NaN or infinity"),
        ("1 2:1e999", "overflows"),
        ("1 2:", "half-written"),
        ("1 2", "half-written"),
        ("1 :2", "half-written"),
        ("1 2: 3:1", "half-written"),
        ("1 2: x", "half-written"),
        ("1 2:1e", "not a number"),
        ("1 2:1:3", "not a number"),
        ("1 2:0x10", "not a number"),
        ("1,0.5,3", "CSV"),
        ("a;b;c", "CSV"),
        ("2:1 3:1", "no label"),
        ("1 2:1\0\0", "NUL"),
        ("1 100000001:1", "above the limit of 100000000"),
        ("1 18446744073709551617:1", "above the limit"),
        ("1 " + "9" * 5000 + ":1", "above the limit"),
    ],
    ids=lambda text: text[:20].replace("\0", "0"),
)
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_errors_name_the_file_line_and_cause(line, cause, end, chunks, tmp_path):
    (tmp_path / "bad.svm").write_bytes(end.join(["# note", "1 1:1", "", line, "also bad"]).encode())
    with pytest.raises(ValueError, match=f"bad.svm, line 4: .*{cause}"):
        load_libsvm(tmp_path / "bad.svm")


@pytest.mark.parametrize("content", ["", "\n\n", "# nothing\n", gzip.compress(b"", mtime=0), b"\xff\xfe"])
def test_empty_files(content):
    with pytest.raises(ValueError, match="empty"):
        read(content)


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_truncated_archives(module):
    whole = module.compress(CLEAN.encode() * 50)
    for size in range(6, len(whole)):
        with pytest.raises(ValueError, match=r"line \d+: .*truncated"):
            read(whole[:size])


def test_width_and_base():
    assert read(CLEAN, n_features=3)[0].shape == (3, 3)
    assert read(CLEAN, zero_based=True)[0].indices.tolist() == [1, 3, 2, 3]
    assert read("1 3000000000:2", max_index=2**40)[0].indices.tolist() == [2999999999]
    assert read(CLEAN, max_index=2**40)[0].indices.dtype == np.int32
    for options in ({"n_features": 2}, {"n_features": 3, "zero_based": True}):
        with pytest.raises(ValueError, match="line 1: .*n_features"):
            read(CLEAN, **options)
    with pytest.raises(ValueError, match="line 2: .*zero_based=False"):
        read("1 1:1\n1 0:1\n", zero_based=False)
    with pytest.raises(ValueError, match="overflows"):
        read("1 1:1e39", dtype=np.float32)
    with pytest.raises(ValueError, match="CSV"):
        read("1,2,3\n4,5,6\n", multilabel=True)


@pytest.mark.parametrize("seed", range(12))
def test_generated_files_match_scikit_learn(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr("csaga._io.text_source.CHUNK_BYTES", int(rng.integers(20, 3000)))
    entries = rng.random((60, int(rng.integers(5, 200))))
    X = sp.csr_array(entries * (rng.random(entries.shape) < 0.1))
    X.data = rng.normal(size=X.nnz) * 10.0 ** rng.integers(-30, 30, X.nnz)
    multilabel = seed % 3 == 0
    y = rng.integers(2, size=(60, 4)) if multilabel else rng.normal(size=60)
    file = io.BytesIO()
    dump_svmlight_file(X, y, file, zero_based=seed % 2 == 1, multilabel=multilabel, comment="generated")
    options = {"multilabel": multilabel, "dtype": [np.float64, np.float32][seed % 4 == 1]}
    theirs = load_svmlight_file(io.BytesIO(file.getvalue()), **options)
    assert_same(read(file.getvalue(), n_threads=1 + seed % 3, **options), theirs)


def hard_numbers(dtype, largest_power):
    """Random digit strings, and points at and beside the middle of two neighbouring floats."""
    rng = np.random.default_rng(0)
    for _ in range(4000):
        digits = "".join(map(str, rng.integers(10, size=rng.integers(1, 24))))
        point = rng.integers(len(digits) + 1)
        yield f"{digits[:point]}.{digits[point:]}e{rng.integers(-12, 12)}"
    with localcontext(prec=1200):
        for power in np.append(rng.integers(-largest_power - 12, largest_power, 300), rng.integers(-3, 19, 700)):
            low = dtype(rng.random() * 10.0**power)
            middle = (Decimal(float(low)) + Decimal(float(np.nextafter(low, dtype(np.inf))))) / 2
            yield from (str(middle), str(middle.next_plus()), str(middle.next_minus()), f"{middle:.18e}")
    yield from ("0e999999999999999999999", "1e-400", "0." + "0" * 900 + "1e901")


@pytest.mark.parametrize(("dtype", "largest_power"), [(np.float64, 308), (np.float32, 38)])
def test_numbers_round_correctly(dtype, largest_power):
    texts = list(hard_numbers(dtype, largest_power))

    def nearest(text):
        guess = dtype(float(text))
        if dtype is np.float64 or float(text) == 0:
            return guess
        candidates = [np.nextafter(guess, dtype(-1)), guess, np.nextafter(guess, dtype(np.inf))]
        return min(candidates, key=lambda c: (abs(Fraction(float(c)) - Fraction(text)), c.view(np.int32) % 2))

    assert_array_equal(read("".join(f"1 1:{text}\n" for text in texts), dtype=dtype)[0].data, list(map(nearest, texts)))


def test_a_decimal_comma_locale_changes_nothing():
    previous = locale.setlocale(locale.LC_NUMERIC)
    try:
        locale.setlocale(locale.LC_NUMERIC, "de_DE.UTF-8")
    except locale.Error:
        pytest.skip("the de_DE.UTF-8 locale is not installed")
    try:
        assert read("1 1:1.5 2:1.5e-300")[0].data.tolist() == [1.5, 1.5e-300]
    finally:
        locale.setlocale(locale.LC_NUMERIC, previous)


def plainly(text):
    """Without the spellings that only csaga reads: CR line ends, and blanks beside a comma or after a colon."""
    text = re.sub(rb"#[^\n]*", b"", text) if b"\n" in text else text
    text = re.sub(rb"(?<=[0-9]:)[ \t]+", b"", text)
    return re.sub(rb"[ \t]*,[ \t]*", b",", text).replace(b"\r", b"\n")


def test_mutated_files_are_read_as_scikit_learn_reads_them_or_refused():
    """Under `make sanitize`, with CSAGA_FUZZ_RUNS raised, this is the parser's fuzzer."""
    rng, accepted = np.random.default_rng(0), 0
    pieces = [
        *(bytes([c]) for c in b"0019 \t::,,..eE+-#\n\r\0\xef\xbb\xff"),
        b"qid:",
        b"qi",
        b"9" * 25,
        b"\xef\xbb\xbf",
    ]
    for run in range(int(os.environ.get("CSAGA_FUZZ_RUNS", 3000))):
        text = b"1 qid:2 1:0.5 3:1e-3 # c\n-1\n2 2:-7 30:2"
        for _ in range(rng.integers(1, 5)):
            at = rng.integers(len(text) + 1)
            text = text[:at] + pieces[rng.integers(len(pieces))] * rng.integers(3) + text[at + rng.integers(4) :]
        multilabel = run % 2 == 0
        try:
            ours = read(text, multilabel=multilabel, n_threads=1, dtype=[np.float64, np.float32][run % 5 == 0])
        except ValueError as error:
            assert str(error).startswith("<stream>, line "), text
            continue
        ours[0].check_format()
        if text.isascii() and b"\0" not in text and ours[0].dtype == np.float64:
            try:
                theirs = load_svmlight_file(io.BytesIO(plainly(text)), multilabel=multilabel)
            except ValueError as error:
                assert "sorted" in str(error), text
            else:
                assert_same(ours, theirs)
                accepted += 1
    assert accepted > 100


def test_peak_memory_is_under_twice_the_result():
    stream = io.BytesIO(b"1 1:1 2:2 3:3 4:4 5:5 6:6 7:7 8:8\n" * 300_000)
    tracemalloc.start()
    X, y = load_libsvm(stream, n_threads=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * (X.data.nbytes + X.indices.nbytes + X.indptr.nbytes + y.nbytes)


@pytest.mark.parametrize(
    "name",
    [
        *("rcv1_subsets.binary.bz2", "covtype.binary.scale.bz2", "australian", "australian_scale", "w8a"),
        *(
            f"format/{name}.txt"
            for name in ("svmlight_classification", "svmlight_multilabel", "pytorchltr_qid_comments")
        ),
    ],
)
def test_public_files(data_folder, name):
    path, multilabel = data_folder / name, "multilabel" in name
    assert_same(load_libsvm(path, multilabel=multilabel), load_svmlight_file(path, multilabel=multilabel))


def test_a_value_may_be_padded_after_its_colon():
    X, y = load_libsvm(io.BytesIO(b"0    2:1.00    5: .75\n1    1:\t-.20    5:  1\n"))
    assert X.toarray().tolist() == [[0, 1, 0, 0, 0.75], [-0.2, 0, 0, 0, 1]] and y.tolist() == [0, 1]
