"""A table gives the same model however it was saved, or an error with the cause and the line."""

import bz2
import gzip
import io
import lzma
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import samples
from extras import need
from numpy.testing import assert_allclose

import csaga
from csaga._cli import main

pa = need("pyarrow")
TABLE = samples.flights(120).assign(note=['two\nlines, "quoted"', "one", "€5"] * 40)
TABLE.loc[5, "fare"] = np.nan
TEXT = TABLE.to_csv(index=False, lineterminator="\n")
HEADER, BODY = TEXT.split("\n", 1)


@pytest.fixture(autouse=True, params=["one chunk", "many"])
def chunks(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if request.param == "many":
        monkeypatch.setattr("csaga._tables.files.text.CHUNK_BYTES", 900)
        monkeypatch.setattr("csaga._io.text_source.CHUNK_BYTES", 301)


def train(*data):
    return main(["train", *data, "--target", "late", "--text", "note", "--alpha", "0.1", "--tol", "1e-12", "-o", "m"])


def assert_same_model():
    features = TABLE.drop(columns="late").astype({"day": "datetime64[s]"})
    encoder, found = csaga.TableEncoder(text=["note"]), csaga.load_model("m")
    expected = csaga.SAGAClassifier(alpha=0.1, tol=1e-12).fit(X := encoder.fit_transform(features), TABLE.late)
    assert found[1].classes_.tolist() == ["no", "yes"] and found[1].n_features_in_ == X.shape[1]
    assert_allclose(found.predict_proba(features), expected.predict_proba(X), atol=1e-6)


def zipped(content):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("t.csv", content)
    return file.getvalue()


def as_csv(table=TABLE, **options):
    return table.to_csv(**{"index": False, "lineterminator": "\n", **options})


def with_days(form):
    return as_csv(TABLE.assign(day=pd.to_datetime(TABLE.day).dt.strftime(form)))


THOUSANDS = TABLE.fare.map("{:,.2f}".format, na_action="ignore")
SAVED = {
    "clean": TEXT,
    "semicolons and decimal commas": as_csv(sep=";", decimal=","),
    "quoted decimal commas": as_csv(decimal=","),
    "thousands": as_csv(TABLE.assign(fare=THOUSANDS)),
    "European thousands": as_csv(TABLE.assign(fare=THOUSANDS.str.translate(str.maketrans(",.", ".,"))), sep=";"),
    "tabs": as_csv(sep="\t"),
    "tabs with plain quotes": as_csv(TABLE.assign(note=['"two lines, quoted', "one", "€5"] * 40), sep="\t", quoting=3),
    "all quoted": as_csv(quoting=1),
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "UTF-16": as_csv(sep="\t").encode("utf-16"),
    "Windows-1252": TEXT.encode("cp1252"),
    "CRLF": TEXT.replace("\n", "\r\n"),
    "CR": TEXT.replace("\n", "\r"),
    "no last line end": TEXT[:-1],
    "title": "Flights; late, or not\nlate,,,,,,\n\n" + TEXT,
    "empty rows": TEXT.replace(",one\n", ",one\n\n,,,,,,\n \n") + "\n\n",
    "names": " Carrier ,HOUR,dest ,Fare,day, Late,NOTE\n" + BODY,
    "index": as_csv(index=True),
    "NA": as_csv(na_rep="NA"),
    "null": as_csv(na_rep="null"),
    "floats": as_csv(TABLE.astype({"hour": float})),
    "joined files": as_csv(TABLE[:50]) + as_csv(TABLE[50:]),
    "day first": with_days("%d.%m.%Y"),
    "month first": with_days("%m/%d/%Y"),
    "midnight": with_days("%Y-%m-%dT00:00:00Z"),
    "gzip": gzip.compress(TEXT.encode()),
    "bzip2": bz2.compress(TEXT.encode()),
    "xz": lzma.compress(TEXT.encode()),
    "zstd": pa.compress(TEXT.encode(), "zstd", asbytes=True),
    "zip": zipped(TEXT),
    "Parquet": TABLE.astype({"day": "datetime64[s]"}).set_axis(np.arange(120) ** 2).to_parquet(),
}


@pytest.mark.parametrize("form", SAVED)
def test_the_model_is_the_same(form):
    Path("t").write_bytes(SAVED[form].encode() if isinstance(SAVED[form], str) else SAVED[form])
    assert train("t") == 0
    assert_same_model()


def test_a_folder_of_parts_and_a_pipe(monkeypatch):
    for hour, rows in TABLE.groupby("hour"):
        (folder := Path("parts", f"hour={hour}")).mkdir(parents=True)
        rows[:9].drop(columns="hour").to_csv(folder / "part-2.csv.gz", index=False)
        rows[9:].iloc[:, ::-1].drop(columns="hour").to_parquet(folder / "part-10.parquet")
        (folder / "_SUCCESS").write_text("done")
    assert train("parts") == 0
    assert_same_model()
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(SAVED["gzip"])))
    assert train("-") == 0
    assert_same_model()


LAST = TEXT.count("\n") + 1
REFUSED = [
    (TEXT + "UA,7,7,cheap,2024-01-01,no,x\n", f"line {LAST}: the column 'fare' has 'cheap', which is not a number"),
    (TEXT + "UA,7,7,inf,2024-01-01,no,x\n", f"line {LAST}: the column 'fare' has 'inf'"),
    (TEXT + "UA,7,7,1,2024-02-30,no,x\n", f"line {LAST}: the column 'day' has '2024-02-30', which is not a date"),
    (TEXT + "\nUA,7,7,1,2024-01-01,NA,x\n", f"line {LAST + 1}: the column 'late' is the target, and is missing"),
    (TEXT + "UA,7,7,1,5,2024-01-01,no,x\n" + BODY, f"line {LAST}: the row has 8 values, but the header has 7"),
    (TEXT + "UA,7", f"line {LAST}: the row has 2 values"),
    (TEXT + 'UA,7,7,1,2024-01-01,no,"open\n', f"line {LAST}: a quote opens"),
    (TEXT + 'UA,7,7,1,2024-01-01,no,"open\n' + BODY, f"line {LAST}: a quote opens"),
    (TEXT.replace("dest", "hour", 1), "line 1: the header has the name 'hour' twice, as columns 2 and 3"),
    (TEXT.replace("late", "lake", 1), "has no column 'late'. Is it 'lake'?"),
    ('a,late,note\n"1,234",no,x\n', "line 2: the column 'a' has '1,234', a number whose meaning is unclear"),
    ("a,late,note\n01/02/2024,no,x\n", "line 2: the column 'a' has '01/02/2024', a date whose form is unclear"),
    (HEADER, "t is empty"),
    ("", "t is empty"),
    (SAVED["gzip"][:-20], "truncated or damaged"),
    (SAVED["zstd"][:-20], "truncated or damaged"),
    (SAVED["Parquet"][:-20], "truncated or damaged"),
    (b"ARROW1\0\0\xff\xff", "neither CSV nor Parquet"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_the_error_has_the_cause_and_the_line(content, message, capsys):
    Path("t").write_bytes(content.encode() if isinstance(content, str) else content)
    assert train("t") == 1
    assert message in capsys.readouterr().err and not Path("m").exists()


@pytest.mark.parametrize("seed", range(10))
def test_any_cells_come_back_as_they_were_written(seed):
    from csaga._tables.files.delimited import DelimitedFile

    rng = np.random.default_rng(seed)
    cells = [["x" + "".join(rng.choice(list('ab ,;"\n\r\té'), rng.integers(6))) for _ in range(3)] for _ in range(200)]
    text = pd.DataFrame(cells, columns=list("abc")).to_csv(index=False, sep=",;\t"[seed % 3], lineterminator="\r\n")
    batches = list(DelimitedFile(io.BytesIO(text.encode()), "t").batches("abc"))
    assert [[cell for batch in batches for cell in batch.raw(name).to_pylist()] for name in "abc"] == np.array(
        cells
    ).T.tolist()
