"""Times one fit of csaga 0.3, which needs its own environment, and prints the seconds or why there are none."""

import importlib
import json
import signal
import sys
import time

import numpy as np
import scipy.sparse as sp

import csaga


def main(stem: str, options: str, mode: str, limit: str) -> float | str:
    X, y = sp.load_npz(f"{stem}.X.npz"), np.load(f"{stem}.y.npy")
    X = X.toarray() if stem.endswith("fashion") else X
    if mode == "epochs alone":
        importlib.import_module("csaga._solver.automatic.choice").Choice.favours_finish = lambda *_: False
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_REAL, float(limit))
    began = time.perf_counter()
    try:
        result = csaga.solve(X, y, **json.loads(options))
    except KeyboardInterrupt:
        return f"no proof after {float(limit):.3g} s"
    signal.setitimer(signal.ITIMER_REAL, 0)
    return time.perf_counter() - began if result.converged else f"a gap of {result.gap:.0e}"


if __name__ == "__main__":
    print(json.dumps(main(*sys.argv[1:])))
