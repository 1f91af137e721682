"""A user's own loss: all that the solver needs, from one function for its value, derivative and curvature.

Only the value and the derivative enter a proof. The curvature guides the searches, which keep a bracket.
"""
from cpython.pycapsule cimport PyCapsule_GetContext, PyCapsule_GetName, PyCapsule_GetPointer
from libc.math cimport INFINITY, NAN, copysign, fabs
from libc.stdint cimport int64_t

from csaga._native.core.losses cimport Methods
from csaga._native.core.rows cimport larger, smaller
from csaga._native.core.views cimport doubles

import numpy as np

ctypedef double (*user_function)(double y, double z, double* derivative, double* curvature, void* data) noexcept nogil

cdef enum:
    MOST_TRIALS = 300

cdef double ROUNDING = 1e-15  # of a derivative or a margin
cdef double PRECISION = 1e-13  # of a conjugate, as a share of the loss's size
cdef double SAFE_MOVE = 0.2  # of `width`: the curvature is then about the same at both ends

cdef struct Own:
    Methods methods  # first, so that a pointer to it is one to all
    user_function function
    void* data
    double start  # a typical margin
    double width  # a distance over which the derivative changes by about its own size
    double size  # a typical value

cdef struct Point:
    double z
    double value
    double derivative
    double curvature

cdef struct Bracket:
    double low
    double high
    double last_move


cdef inline Point point_at(const Own* own, double y, double z) noexcept nogil:
    """Where the function overflows, its derivative is infinite and points back to the typical margin."""
    cdef Point found = Point(z, 0, NAN, NAN)
    found.value = own.function(y, z, &found.derivative, &found.curvature, own.data)
    if not (found.value < INFINITY and found.derivative == found.derivative):
        return Point(z, INFINITY, copysign(INFINITY, z - own.start), 0)
    if not 0 <= found.curvature < INFINITY:
        found.curvature = 0
    return found


cdef inline double next_trial(const Own* own, Bracket* bracket, double z, double move) noexcept nogil:
    """Newton's move towards a root, unless that leaves the bracket or is slow. `move` may be infinite."""
    if move > 0:
        bracket.low = z
    else:
        bracket.high = z
    if bracket.high - bracket.low == INFINITY:
        move = copysign(larger(fabs(move), ROUNDING * (fabs(z) + own.width)), move)
        if fabs(move) > bracket.last_move / 2:
            move = copysign(larger(fabs(move), 2 * bracket.last_move), move)
        move = copysign(smaller(fabs(move), 4 * larger(own.width, fabs(z - own.start))), move)
    elif not (bracket.low < z + move < bracket.high and 2 * fabs(move) <= bracket.last_move):
        move = (bracket.low + bracket.high) / 2 - z
    bracket.last_move = fabs(move)
    return z + move


cdef double evaluate(const Methods* methods, double y, double z, double* derivative, double* curvature) noexcept nogil:
    cdef Point found = point_at(<const Own*>methods, y, z)
    derivative[0], curvature[0] = found.derivative, found.curvature
    return found.value


cdef double implicit(
    const Methods* methods, double y, double z, double leverage, double guess, double precision
) noexcept nogil:
    """The r that solves r = loss'(z - leverage * r). `guess` is near that new margin, which is found to `precision`."""
    cdef const Own* own = <const Own*>methods
    cdef Bracket bracket = Bracket(-INFINITY, INFINITY, INFINITY)
    cdef Point at
    cdef double move
    cdef int _
    for _ in range(MOST_TRIALS):
        at = point_at(own, y, guess)
        move = (z - at.z - leverage * at.derivative) / (1 + leverage * at.curvature)
        if fabs(move) <= precision:
            return at.derivative + at.curvature * move
        guess = next_trial(own, &bracket, at.z, move)
        if guess == at.z:
            break
    return (z - guess) / leverage if leverage > 0 else at.derivative


cdef inline (Point, Point) around(const Own* own, double y, double r, double precision) noexcept nogil:
    """Points whose derivatives are below and above r, and near it. One that was not found has a NaN derivative."""
    cdef Point below = Point(NAN, NAN, NAN, 0), above = below, at
    cdef Bracket bracket = Bracket(-INFINITY, INFINITY, INFINITY)
    cdef double z = own.start, excess, move, allowed
    cdef int _
    for _ in range(MOST_TRIALS):
        at = point_at(own, y, z)
        excess, allowed = r - at.derivative, precision * own.size
        if fabs(excess) <= ROUNDING * fabs(r):
            return at, at
        if excess > 0:
            below = at
        else:
            above = at
        if fabs(excess) * (above.z - below.z) <= allowed:
            break
        if excess * at.derivative < 0 <= r * at.derivative and at.value <= allowed:  # the loss has all but reached 0
            break
        move = excess / at.curvature
        z = next_trial(own, &bracket, z, 2 * move if excess * move <= allowed / 4 else move)  # the last must pass r
        if z == at.z:
            break
    return below, above


cdef double conjugate(const Methods* methods, double y, double r) noexcept nogil:
    """An upper bound on sup (r z - loss(z)).

    That function of r is convex, and is known at each point's own derivative, so a chord lies above it. The loss is
    never negative, so at r = 0 it is at most 0.
    """
    cdef Point below, above
    below, above = around(<const Own*>methods, y, r, PRECISION)
    if below.z == above.z:
        return r * below.z - below.value
    if not below.value < INFINITY:
        below = Point(0, 0, 0, 0)
    if not above.value < INFINITY:
        above = Point(0, 0, 0, 0)
    if not below.derivative <= r <= above.derivative:
        return INFINITY
    cdef double share = (r - below.derivative) / larger(above.derivative - below.derivative, 1e-300)
    return (1 - share) * (below.derivative * below.z - below.value) + share * (above.derivative * above.z - above.value)


cdef double nearest(const Methods* methods, double y, double r) noexcept nogil:
    """The nearest number to r that is between 0 and some derivative."""
    cdef const Own* own = <const Own*>methods
    cdef double sign = copysign(1, r), distance = 16, farthest = 0
    cdef Point at
    while farthest < fabs(r) and distance < 1e100:
        at = point_at(own, y, own.start + sign * distance * own.width)
        if at.value == INFINITY and distance == 16:
            return r
        farthest = larger(sign * at.derivative, farthest) if at.value < INFINITY else farthest
        distance *= smaller(distance, 2.0**20)
    return sign * smaller(fabs(r), farthest)


cdef class OwnFunction:
    """The methods of a `scipy.LowLevelCallable`, which the caller has checked."""

    cdef Own own
    cdef object callable

    def __init__(self, callable, double start=0, double width=1, double size=1):
        capsule, self.callable = tuple.__getitem__(callable, 0), callable
        self.own = Own(
            Methods(evaluate, implicit, conjugate, nearest, width * SAFE_MOVE),
            <user_function>PyCapsule_GetPointer(capsule, PyCapsule_GetName(capsule)), PyCapsule_GetContext(capsule),
            start, width, size,
        )

    @property
    def address(self):
        return <size_t>&self.own

    def __call__(self, y, z):
        """The values, derivatives and curvatures, as the function gives them."""
        y, z = (np.ascontiguousarray(own, float) for own in np.broadcast_arrays(y, z))
        found = np.full((3, *y.shape), np.nan)
        cdef int64_t i, n = y.size
        cdef const double* targets = doubles(y)
        cdef const double* margins = doubles(z)
        cdef double* out = doubles(found)
        with nogil:
            for i in range(n):
                out[i] = self.own.function(targets[i], margins[i], out + n + i, out + 2 * n + i, self.own.data)
        return found

    def curvatures_at(self, y, derivatives):
        """About each row's curvature where it has this derivative."""
        derivatives = np.ascontiguousarray(derivatives)
        found = np.empty(derivatives.shape)
        cdef int64_t i, n = derivatives.size
        cdef const double* targets = doubles(y)
        cdef const double* r = doubles(derivatives)
        cdef double* out = doubles(found)
        cdef Point below, above
        with nogil:
            for i in range(n):
                below, above = around(&self.own, targets[i], r[i], 1e-4)
                out[i] = smaller(below.curvature, above.curvature)
        return found
