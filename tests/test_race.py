"""The race's arithmetic and its publishing, on given times. Nothing is timed here."""

import subprocess
import sys
from pathlib import Path

import pytest
from extras import need

from csaga.datasets import make_text_classification

need("csaga.dask")
sys.path.append(str(Path(__file__).parent.parent))  # last, so that an installed csaga is still the one under test

from benchmarks import class_fits, report  # noqa: E402
from benchmarks.contest import Contest  # noqa: E402
from benchmarks.publish import publish  # noqa: E402


def cells(table):
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines()[2:]]


def test_a_job_is_the_geometric_mean_over_each_problems_fastest_peer():
    contests = [
        Contest("L2", "a", {"SAGA": 1.0}, {"liblinear dual": 8.0, "cyanure": 9.0}),
        Contest("L2", "b", {"SAGA": 2.0}, {"liblinear dual": 5.0, "Snap ML": 1.0, "skglm": "not installed"}),
    ]
    assert cells(report.summary(contests))[0][2:] == ["**2.0**", "0.5 to 8.0", "", "liblinear, Snap ML"]
    assert cells(report.losses(contests)) == [["L2", "b: 0.5", "Snap ML", "2"]]


def test_one_easy_win_cannot_carry_a_capped_job():
    contests = [Contest("L1", "a", {"SAGA": 1.0}, {"celer": taken}) for taken in (0.2, 500.0)]
    assert cells(report.summary(contests))[0][2:4] == ["**1.0**", "0.2 to 500"]


def test_the_speed_over_a_release_counts_only_the_problems_that_both_took():
    today = [Contest("L2", name, {"SAGA": taken}, {}) for name, taken in {"a": 1.0, "b": 2.0, "c": 9.0}.items()]
    before = [Contest("L2", name, {"SAGA": taken}, {}) for name, taken in {"a": 8.0, "b": 1.0}.items()]
    assert cells(report.over_release(today, before)) == [["L2", "2.00", "0.50 (b)", "8.00 (a)"]]


@pytest.mark.parametrize("is_installed", [True, False])
def test_only_a_peer_that_ran_can_be_given_up(is_installed, monkeypatch):
    def too_slow(command, timeout):
        raise subprocess.TimeoutExpired(command, timeout)

    monkeypatch.setattr(class_fits.shutil, "which", lambda _: is_installed)
    monkeypatch.setattr(class_fits.subprocess, "check_output", too_slow)
    contest = class_fits._beside_glmnet("text", *make_text_classification(60, 40, n_classes=3), 1)
    assert report.has_a_peer(contest) == is_installed


@pytest.fixture
def project(tmp_path):
    (tmp_path / "docs" / "images").mkdir(parents=True)
    (tmp_path / "README.md").write_text("Before.\n<!-- race: first -->\nstale\n<!-- end -->\nAfter.\n")
    (tmp_path / "docs" / "benchmarks.md").write_text("<!-- race: second -->\n<!-- end -->\n")
    (tmp_path / "results").mkdir()
    (tmp_path / "results" / "race.png").write_text("picture")
    (tmp_path / "results" / "first.md").write_text("| \\1 |\n")
    return tmp_path


def test_publishing_replaces_the_tables_alone(project):
    (project / "results" / "second.md").write_text("| 2 |\n")
    for _ in range(2):
        publish(project / "results", project)
        assert (
            project / "README.md"
        ).read_text() == "Before.\n<!-- race: first -->\n\n| \\1 |\n\n<!-- end -->\nAfter.\n"
        assert (project / "docs" / "benchmarks.md").read_text() == "<!-- race: second -->\n\n| 2 |\n\n<!-- end -->\n"
    assert (project / "docs" / "images" / "race.png").read_text() == "picture"


def test_nothing_is_published_if_a_table_is_missing(project):
    with pytest.raises(SystemExit, match="lacks second"):
        publish(project / "results", project)
    assert "stale" in (project / "README.md").read_text()
    assert not (project / "docs" / "images" / "race.png").exists()
