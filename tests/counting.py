"""Counts what a fit reads and sends, by watching the kernels and the cluster. It shares nothing with costs.py."""

from contextlib import ExitStack, contextmanager
from unittest.mock import patch

from csaga._native.data import copies, scan
from csaga._native.newton import by_rows
from csaga._native.proof import passes, sieve
from csaga._solver.automatic.epochs.column_steps import ColumnSteps
from csaga._solver.automatic.epochs.shared_steps import RidgeStep, SharedStep

PASSES = {
    passes: ["evaluate", "product", "transposed_product"],
    by_rows: ["hessian_product", "moments", "gram"],
    sieve: ["ceilings", "slopes"],
    copies: ["column_counts", "mark_columns", "copy_into", "renumber_into", "transpose_into", "scale_into"],
    scan: ["column_moments"],
}


@contextmanager
def entries_read():
    """A list that gets the entries of each pass over X or a copy by rows, in this process."""
    read = []

    def counted_pass(function):
        def call(view, *arguments):
            has_margins = function.__name__ == "evaluate" and arguments[0] is None and not arguments[2]
            read.append(0 if has_margins else view.n_entries)
            return function(view, *arguments)

        return call

    class CountedKernel:
        def __init__(self, kernel, design):
            self._kernel, self._design = kernel, design

        def __getattr__(self, name):
            return getattr(self._kernel, name)

        def epoch(self, rows, *arguments):
            read.append(self._design.n_entries * (1 if rows is None else len(rows) / self._design.shape[0]))
            return self._kernel.epoch(rows, *arguments)

    def counted_kernels(make):
        return lambda steps, shard: CountedKernel(make(steps, shard), shard.design)

    with ExitStack() as stack:
        for module, names in PASSES.items():
            for name in names:
                stack.enter_context(patch.object(module, name, counted_pass(getattr(module, name))))
        for kind in (ColumnSteps, RidgeStep, SharedStep):
            stack.enter_context(patch.object(kind, "new_kernel", counted_kernels(kind.new_kernel)))
        yield read


@contextmanager
def round_trips():
    """A list that gets an entry each time that the solver waits for Dask's workers."""
    from csaga._dask.executor import ClusterExecutor

    trips, gather = [], ClusterExecutor.gather
    with patch.object(ClusterExecutor, "gather", lambda *given: trips.append(1) or gather(*given)):
        yield trips
