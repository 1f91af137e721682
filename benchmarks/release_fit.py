"""Times one fit or path of csaga 0.3, which needs its own environment. Prints the seconds, or why there are none."""

import json
import signal
import sys
import time

import numpy as np
import scipy.sparse as sp

import csaga


def main(stem: str, options: str, limit: str) -> float | str:
    X, y, keywords = sp.load_npz(f"{stem}.X.npz"), np.load(f"{stem}.y.npy"), json.loads(options)
    X = X.toarray() if stem.endswith("fashion") else X
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_REAL, float(limit))
    began = time.perf_counter()
    try:
        results = csaga.solve_path(X, y, **keywords) if "n_alphas" in keywords else [csaga.solve(X, y, **keywords)]
    except KeyboardInterrupt:
        return f"no proof after {float(limit):.3g} s"
    signal.setitimer(signal.ITIMER_REAL, 0)
    taken = time.perf_counter() - began
    return taken if all(result.converged for result in results) else f"a gap of {max(r.gap for r in results):.0e}"


if __name__ == "__main__":
    print(json.dumps(main(*sys.argv[1:])))
