"""The examples in the README, the docs and the docstrings run as written."""

import doctest
import inspect
import re
import shlex
from pathlib import Path

import pytest
import samples
from extras import need
from sklearn.datasets import dump_svmlight_file

import csaga
from csaga._cli import main
from csaga.datasets import make_text_classification

need("csaga.dask")
need("csaga._tables")

ROOT = Path(__file__).parent.parent


def blocks(page, language):
    return re.findall(f"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


def run_commands(text):
    for line in text.replace("\\\n", "").splitlines():
        if line.startswith("csaga "):
            assert main(shlex.split(line, comments=True)[1:]) == 0, line


PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if blocks(page, "python")]


@pytest.mark.parametrize("page", [page for page in PAGES if page.name != "guide.md"], ids=lambda page: page.name)
def test_python_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), {})  # they assert their own results


def test_command_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("train.svm", "test.svm"):
        dump_svmlight_file(*make_text_classification(60, 40), name)
    run_commands(blocks(ROOT / "docs" / "command.md", "sh")[0])
    assert len(Path("labels.txt").read_text().splitlines()) == 60


@pytest.mark.parametrize("page", ["README.md", "docs/tables.md"])
def test_table_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flights = samples.flights(300)
    flights.to_csv("flights.csv", index=False)
    flights.assign(booking=range(300)).to_parquet("tomorrow.parquet")
    samples.reviews(100).to_csv("reviews.csv", index=False)
    run_commands("".join(blocks(ROOT / page, "sh")))
    assert len(Path("late.csv").read_text().splitlines()) == 301


def test_the_guide_from_top_to_bottom(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    guide, names = ROOT / "docs" / "guide.md", {}
    for language, text in re.findall("^```(python|sh)\n(.*?)^```", guide.read_text("utf-8"), re.MULTILINE | re.DOTALL):
        if language == "python":
            exec(text, names)
        else:
            run_commands(text)
    assert len(Path("chances.csv").read_text().splitlines()) == 6001
    assert len(Path("ranked.txt").read_text().split()) == 600
    assert Path("search.png").stat().st_size


def public_names():
    for module in (csaga, csaga.compare, csaga.dask, csaga.datasets, csaga.theory):
        for name in [*module.__all__, *["TableEncoder"] * (module is csaga)]:
            if callable(found := getattr(module, name)):
                yield f"{module.__name__}.{name}", found


def public_methods():
    for name, kind in public_names():
        for method, found in inspect.getmembers(kind, inspect.isfunction) if inspect.isclass(kind) else []:
            if not method.startswith("_") and not method.endswith("_request") and "csaga" in found.__module__:
                yield f"{name}.{method}", found


DOCUMENTED = {found: name for name, found in [*public_names(), *public_methods()]}


@pytest.mark.parametrize("found", DOCUMENTED, ids=DOCUMENTED.get)
def test_each_public_name_describes_its_parameters_and_has_an_example_that_runs(found):
    text = inspect.getdoc(found)
    for parameter in inspect.signature(found).parameters:
        assert parameter == "self" or parameter.startswith("_") or re.search(f"^[*]*{parameter} : ", text, re.MULTILINE)
    for extra in re.findall("onnxruntime|skl2onnx", "".join(re.findall(">>> import .*", text))):
        need(extra)
    example = doctest.DocTestParser().get_doctest(text, {}, DOCUMENTED[found], None, 0)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted and not outcome.failed


def test_the_reference_lists_each_public_name():
    listed = re.findall(r":: (\S+)", (ROOT / "docs" / "reference.md").read_text(encoding="utf-8"))
    assert sorted(listed) == sorted(name for name, _ in public_names())
