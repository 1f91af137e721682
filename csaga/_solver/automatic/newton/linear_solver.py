"""Chooses how each Newton step solves its system, and keeps what the next step can use again."""

import math
from typing import NamedTuple

import numpy as np

from csaga._solver import settings
from csaga._solver.automatic import costs
from csaga._solver.automatic.columns import copy_columns
from csaga._solver.automatic.newton import gram
from csaga._solver.automatic.newton.cg import Iterative
from csaga._solver.automatic.newton.gram import Gram
from csaga._solver.automatic.newton.model import Hessian
from csaga._solver.automatic.newton.products import ByColumns, ByRows
from csaga._solver.automatic.newton.woodbury import Woodbury
from csaga._solver.automatic.working_set import WorkingSet
from csaga._storage.copies import by_columns
from csaga._storage.sharded import Sharded


class Method(NamedTuple):
    name: str
    factorises: bool
    forcing: float  # an early step leaves this share of the violations' size (Dembo, Eisenstat and Steihaug 1982)
    flat: float  # a row with less than this share of the mean curvature may be left out


CHOLESKY = Method("cholesky", True, settings.EXACT_FORCING, settings.GRAM_FLAT)
WOODBURY = Method("woodbury", True, settings.EXACT_FORCING, 0.0)
CG = Method("cg", False, settings.CG_FORCING, settings.CG_FLAT)


class LinearSolver:
    """Prices the methods, and prepares the Hessian of the chosen one. It `learn`s what each step has cost."""

    def __init__(self, meter: costs.Meter) -> None:
        self._meter, self._rng = meter, np.random.default_rng(0)
        self.method, self.is_reused = CHOLESKY, False  # of the last step
        self._hessian: Hessian | None = None
        self._woodbury: Woodbury | None = None
        self._products: float = settings.FEWEST_PRODUCTS  # what a CG step is expected to need
        self._most_products = 0.0  # that this step may be worth
        self._built_share = 1.0  # of a Gram matrix, in recent steps
        self._inexact_work = 0.0  # in this fit
        self._may_factorise = True

    def restart(self) -> None:
        self._inexact_work = 0.0

    def release(self) -> None:
        self._hessian = self._woodbury = None

    def stop_factorising(self) -> None:
        self._may_factorise, self.method = False, CG
        self.release()

    def prices(self, working: WorkingSet) -> dict[Method, float]:
        """What each method would cost.

        The most exact method is first. Once a fit's inexact steps have cost more than exact ones would, it pays.
        """
        problem, penalty, old = working.problem, working.problem.penalty, self._hessian
        share = old.unknown_share(working) if old and old.is_formed and problem.loss.is_quadratic else self._built_share
        woodbury = math.inf
        if penalty.is_diagonal:
            # Each new support needs new products of the rows, and a step tries several.
            woodbury = (
                settings.FEWEST_PRODUCTS * costs.few_rows(problem, 1)
                if penalty.is_nonsmooth
                else costs.few_rows(problem, 4)
            )
        # Where one exact step would do, it takes several inexact ones.
        cg = (1 + problem.loss.is_quadratic) * cg_price(working, self._products)
        if not self._may_factorise:
            return {CHOLESKY: math.inf, WOODBURY: math.inf, CG: cg}
        regret = self._inexact_work / settings.REGRET_STEPS
        return {CHOLESKY: gram.price(working) * max(share, 1e-3), WOODBURY: max(woodbury, regret), CG: max(cg, regret)}

    def prepare(
        self, method: Method, working: WorkingSet, curvatures: Sharded, may_reuse: bool, prices: dict[Method, float],
        allowance: float,
    ) -> Hessian:  # fmt: skip
        """The last step's Hessian if that is near enough, or a new one.

        Its products may cost what factorising would. If that is not enough, later steps factorise.
        """
        may_reuse &= method is self.method
        self.is_reused = may_reuse and self._hessian is not None and self._hessian.follow(working, curvatures)
        self.method = method
        if not self.is_reused:
            self._hessian = None  # two may not fit
        self._hessian = hessian = self._hessian or self._build(working, curvatures)
        if not hessian.is_formed:
            self._most_products = self._products_for(hessian.working, min(prices[CHOLESKY], prices[WOODBURY]))
            hessian.allow(min(self._most_products, self._products_for(hessian.working, allowance)))
        return hessian

    def _build(self, working: WorkingSet, curvatures: Sharded) -> Hessian:
        problem, meter = working.problem, self._meter
        if self.method is CHOLESKY:
            return Gram(working, curvatures, meter)
        hessian: Iterative
        goes_by_columns = problem.penalty.is_nonsmooth and problem.penalty.nonsmooth(problem.shape).is_separable
        goes_by_columns &= not costs.access(problem, trips=1)  # a sweep asks every shard about each column in turn
        places, outputs = np.divmod(working.entries, problem.n_outputs)
        if goes_by_columns and (copy := copy_columns(problem, curvatures, places, outputs)) is not None:
            hessian = ByColumns(working, curvatures, meter, copy, self._rng)
        else:
            hessian = ByRows(working, curvatures, meter)
        if self.method is WOODBURY and (problem.data.is_dense or by_columns(problem.data)):
            if self._woodbury is None or self._woodbury.entries is not working.entries:
                self._woodbury = Woodbury(problem, working.entries)
            woodbury = self._woodbury
            hessian.precondition_by(lambda model, face, x: woodbury.prepared(model, face, curvatures).solve)
            meter.work += costs.few_rows(problem, 4)
        return hessian

    def _products_for(self, working: WorkingSet, work: float) -> float:
        products = math.inf if self.method.factorises else work / costs.hessian_product(working.problem, working.share)
        return min(max(products, settings.FEWEST_PRODUCTS), settings.MOST_PRODUCTS)

    @property
    def name(self) -> str:
        """The method's name, for the trace."""
        return self._hessian.name if self.method is CG and self._hessian else self.method.name

    @property
    def is_cut_short(self) -> bool:
        """Whether the allowance ended the products, rather than a system too hard to iterate on."""
        hessian = self._hessian
        assert hessian is not None
        return not hessian.is_formed and hessian.allowed_products <= 0 and hessian.n_products < self._most_products

    def exact(self) -> Iterative:
        """This step's Hessian through true products, which see what a matrix or a narrow copy has rounded away."""
        hessian = self._hessian
        assert hessian is not None
        exact = ByRows(hessian.working, hessian.curvatures, self._meter)
        exact.precondition_by(hessian.preconditioner)
        exact.allow(settings.FEWEST_PRODUCTS + max(hessian.allowed_products, 0))
        return exact

    def learn(self, work: float) -> None:
        """Corrects the prices by what this step's system has cost."""
        if (hessian := self._hessian) is None:
            return
        if hessian.is_formed:
            self._built_share = (self._built_share + (0.25 if self.is_reused else 1.0)) / 2
            return
        self._inexact_work += work
        if self.method is CG and hessian.allowed_products > 0:
            self._products = (self._products + hessian.n_products) / 2
        elif self.method is CG:  # it wanted more
            self._products = max(self._products, hessian.n_products) * (1 if self.is_cut_short else 2)

    def drop_spent_hessian(self) -> None:
        """Lets go of one that cannot serve again, since it may hold a copy of X."""
        if self._hessian and not (self._hessian.is_formed or self._hessian.working.problem.loss.is_quadratic):
            self._hessian = None


def choose(prices: dict[Method, float], is_careful: bool) -> Method:
    """The cheapest method. `is_careful` asks for the most exact one, whatever it costs."""
    possible = [method for method, price in prices.items() if price < math.inf]
    return possible[0] if is_careful else min(possible, key=prices.__getitem__)


def cg_price(working: WorkingSet, n_products: float) -> float:
    problem = working.problem
    setup = 2 * costs.copy(problem) if problem.penalty.is_nonsmooth else 0.0
    return n_products * costs.hessian_product(problem, working.share) + setup + costs.UNNOTICED
