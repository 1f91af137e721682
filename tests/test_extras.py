"""An optional package that is installed but broken is named, with its own error, and spoils nothing else."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

USES = {
    "skl2onnx": "csaga.register_onnx_converters()",
    "distributed": "csaga.dask",
    "pyarrow": "import sys; sys.modules['pandas'] = None; csaga.TableEncoder",
    "matplotlib": "csaga._paper.plots.new_figure(1, 1)",
}


def run_with_broken(names, error, folder, *arguments):
    for name in names:
        (folder / f"{name}.py").write_text(f"raise {error}('what went wrong')")
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join([str(folder), os.environ.get("PYTHONPATH", "")])}
    return subprocess.run([sys.executable, *arguments], env=environment, cwd=folder, capture_output=True, text=True)


@pytest.mark.parametrize("error", ["ImportError", pytest.param("AttributeError", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", USES)
@pytest.mark.mostly_slow
def test_the_error_shows_its_cause(name, error, tmp_path):
    done = run_with_broken([name], error, tmp_path, "-c", f"import csaga, csaga._paper.plots; {USES[name]}")
    last = done.stderr.splitlines()[-1]
    assert last.startswith("ImportError") and name in last and f"{error}: what went wrong" in last


@pytest.mark.slow
def test_the_tests_are_still_collected(tmp_path):
    broken = [*USES, "dask", "onnxruntime", "liblinear", "xarray"]
    done = run_with_broken(broken, "ImportError", tmp_path, "-m", "pytest", "--collect-only", Path(__file__).parent)
    assert done.returncode == 0 and "what went wrong" in done.stdout, done.stdout[-2000:]
