"""Fit generated text of RCV1's shape by the paper's cycle and in random order, and report the times and accuracy."""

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
    cycled = time.perf_counter()
    reshuffled = solve(training, y[:n], alpha=1 / n, tol=1e-6, method="auto", order="reshuffle")
    ended = time.perf_counter()
    figures = {
        "rows": n,
        "features": X.shape[1],
        "fit_seconds": cycled - began,
        "epochs": result.n_iter,
        "objective": result.objective,
        "gap": result.gap,
        "held_out_accuracy": float(np.mean(np.sign(X[n:] @ result.coef + result.intercept) == y[n:])),
        "random_order_seconds": ended - cycled,
        "random_order_epochs": reshuffled.n_iter,
    }
    console.report(figures, arguments.json)
