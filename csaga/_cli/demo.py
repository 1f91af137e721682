"""Fit generated text of RCV1's shape, and report the time, objective and held-out accuracy."""

import argparse
import time

import numpy as np

from csaga import datasets, solve
from csaga._base import checks
from csaga._cli import console
from csaga._cli.messages import checking_usage


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--rows", type=int, default=20_242, help="training rows (default: %(default)s, as in RCV1)")
    parser.add_argument("--json", action="store_true", help="print the report as JSON")


def run(arguments: argparse.Namespace) -> None:
    with checking_usage():
        n = checks.integer("--rows", arguments.rows, at_least=4)
    X, y = datasets.make_text_classification(n + n // 4)
    training = X[:n]
    began = time.perf_counter()
    result = solve(training, y[:n], alpha=1 / n, tol=1e-6)
    figures = {
        "rows": n,
        "features": X.shape[1],
        "fit_seconds": time.perf_counter() - began,
        "epochs": result.n_iter,
        "objective": result.objective,
        "gap": result.gap,
        "held_out_accuracy": float(np.mean(np.sign(X[n:] @ result.coef + result.intercept) == y[n:])),
    }
    console.report(figures, arguments.json)
