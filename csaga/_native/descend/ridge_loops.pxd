from csaga._native.core.rows cimport Row


cdef extern from "ridge_loops.h" nogil:
    double ridge_product(Row row, Row coming, const double* w)
    void ridge_scatter(Row row, double* w, double amount)
