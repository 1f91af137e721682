"""The examples in the README and the docs run as written."""

import re
import shlex
from pathlib import Path

import pytest
from sklearn.datasets import dump_svmlight_file

from csaga._cli import main
from csaga.datasets import make_text_classification

ROOT = Path(__file__).parent.parent


def blocks(page, language):
    return re.findall(f"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if blocks(page, "python")]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_python_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), {})  # they assert their own results


def test_command_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("train.svm", "test.svm"):
        dump_svmlight_file(*make_text_classification(60, 40), name)
    lines = blocks(ROOT / "docs" / "command.md", "sh")[0].splitlines()
    assert [main(shlex.split(line)[1:]) for line in lines] == [0] * 5
