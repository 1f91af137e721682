from libc.stdint cimport int32_t, int64_t


cdef extern from "row_loops.h" nogil:
    enum:
        SINGLE_VALUES
        WIDE_INDICES
        DENSE
        NARROW_INDICES

    ctypedef struct Matrix:
        const void* values
        const void* indices
        const void* indptr
        int64_t n_rows
        int64_t n_columns
        int layout
        bint repeats_values

    ctypedef struct Row:
        int64_t length
        int layout

    void PREFETCH(const void* address)
    int64_t column_at(Row row, int64_t k)
    double value_at(Row row, int64_t k)
    int64_t row_start(const Matrix* X, int64_t i)
    Row row_of(const Matrix* X, int64_t i)
    Row streamed_row(const Matrix* X, int64_t i)
    Row row_before(const Matrix* X, int64_t i, int64_t next)
    bint is_wide(const Matrix* X)
    int64_t rows_ahead(const Matrix* X)
    Row coming_row(const Matrix* X, int64_t i)
    void prefetch_later(Row row, int64_t k, const double* table, int64_t width)
    void prefetch_bytes(const void* start, int64_t size)
    void prefetch_after(Row row)
    void prefetch_row(const Matrix* X, int64_t i)
    void prefetch_row_start(const Matrix* X, int64_t i)
    double larger(double a, double b)
    double smaller(double a, double b)
    double shrink(double v, double low, double high)

    int variant_for(int layout)
    void row_product(Row row, const double* table, int64_t width, double* out)
    void row_scatter(Row row, double* table, int64_t width, const double* amounts)
    Row among(Row row, const int32_t* slots, double* values, int32_t* indices)
    double squared_norm(Row row)
    int64_t count_disorder(Row row)
    void product_after(Row row, int64_t fetched, const double* table, int64_t width, double* out)
    void scatter_before(Row row, Row next, double* table, int64_t width, const double* amounts)
    void pair_product(Row row, Row coming, const double* table, bint is_streaming, double* out)
    void pair_scatter(Row row, double* table, double du, double dg)
