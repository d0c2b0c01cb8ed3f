/* Products of small row-major matrices, for which a BLAS call costs more than the work. */
#ifndef SM_SPATIAL_SMALL_H
#define SM_SPATIAL_SMALL_H

#include <stddef.h>

/* c (rows x cols) += alpha * a * b, with each operand's two strides given. */
static inline void add_strided(ptrdiff_t rows, ptrdiff_t cols, ptrdiff_t inner, double alpha,
                               const double *a, ptrdiff_t a_row, ptrdiff_t a_inner,
                               const double *b, ptrdiff_t b_inner, ptrdiff_t b_col, double *c)
{
    for (ptrdiff_t i = 0; i < rows; i++)
        for (ptrdiff_t j = 0; j < cols; j++) {
            double total = 0;
            for (ptrdiff_t l = 0; l < inner; l++)
                total += a[i * a_row + l * a_inner] * b[l * b_inner + j * b_col];
            c[i * cols + j] += alpha * total;
        }
}

/* c += alpha * a b */
static inline void add_ab(ptrdiff_t rows, ptrdiff_t cols, ptrdiff_t inner, double alpha,
                          const double *a, const double *b, double *c)
{
    add_strided(rows, cols, inner, alpha, a, inner, 1, b, cols, 1, c);
}

/* c += alpha * a' b */
static inline void add_atb(ptrdiff_t rows, ptrdiff_t cols, ptrdiff_t inner, double alpha,
                           const double *a, const double *b, double *c)
{
    add_strided(rows, cols, inner, alpha, a, 1, rows, b, cols, 1, c);
}

/* c += alpha * a b' */
static inline void add_abt(ptrdiff_t rows, ptrdiff_t cols, ptrdiff_t inner, double alpha,
                           const double *a, const double *b, double *c)
{
    add_strided(rows, cols, inner, alpha, a, inner, 1, b, 1, inner, c);
}

/* y += alpha * x */
static inline void add_scaled(ptrdiff_t size, double alpha, const double *x, double *y)
{
    for (ptrdiff_t i = 0; i < size; i++)
        y[i] += alpha * x[i];
}

static inline double dot(ptrdiff_t size, const double *x, const double *y)
{
    double total = 0;
    for (ptrdiff_t i = 0; i < size; i++)
        total += x[i] * y[i];
    return total;
}

static inline void clear(ptrdiff_t size, double *x)
{
    for (ptrdiff_t i = 0; i < size; i++)
        x[i] = 0;
}

static inline void assign(ptrdiff_t size, const double *x, double *y)
{
    for (ptrdiff_t i = 0; i < size; i++)
        y[i] = x[i];
}

/* Rounding would otherwise let an antisymmetric part grow under an unstable drift. */
static inline void symmetrize(ptrdiff_t size, double *a)
{
    for (ptrdiff_t i = 0; i < size; i++)
        for (ptrdiff_t j = 0; j < i; j++)
            a[i * size + j] = a[j * size + i] = 0.5 * (a[i * size + j] + a[j * size + i]);
}

#endif
