# Where a loss is exactly straight, a row cannot matter until its margin has crossed its *slack*. Skipping it
# until then is liblinear's shrinking.
from libc.math cimport INFINITY, sqrt

from csaga._native.core.losses cimport Loss, straight_for


cdef struct Shrinking:
    double* slacks  # of each row, when it was last seen, less the margins' likely move since
    double squared_moves  # of the margins of the rows that changed, since their last visits
    double count


cdef inline double note_visit(
    Shrinking* shrinking, const Loss* loss, double y, double weight, double margin, double leverage, double change
) noexcept nogil:
    """Returns the row's slack."""
    if change == 0:
        return straight_for(loss, y, margin) if weight > 0 else INFINITY
    change *= leverage + 1 / (loss.curvature * weight)
    shrinking.squared_moves += change * change
    shrinking.count += 1
    return 0


cdef inline double typical_margin_move(const Shrinking* shrinking) noexcept nogil:
    return sqrt(shrinking.squared_moves / shrinking.count) if shrinking.count else 0
