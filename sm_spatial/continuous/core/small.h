/* Products of small row-major matrices, for which a BLAS call costs more than the work. */
#ifndef SM_SPATIAL_SMALL_H
#define SM_SPATIAL_SMALL_H

#include <stddef.h>

#if defined(_MSC_VER)
#define ALWAYS_INLINE static __forceinline
#else
#define ALWAYS_INLINE static inline __attribute__((always_inline))
#endif

ALWAYS_INLINE void product_loops(ptrdiff_t rows, ptrdiff_t cols, ptrdiff_t inner, double alpha,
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

/* c (rows x cols) += alpha * a * b, with each operand's two strides given.
 * Loops of a known length are unrolled, so the sizes of two states get their own copies. */
ALWAYS_INLINE void add_strided(ptrdiff_t rows, ptrdiff_t cols, ptrdiff_t inner, double alpha,
                               const double *a, ptrdiff_t a_row, ptrdiff_t a_inner,
                               const double *b, ptrdiff_t b_inner, ptrdiff_t b_col, double *c)
{
#define LOOPS(r, n, l) product_loops(r, n, l, alpha, a, a_row, a_inner, b, b_inner, b_col, c)
    if (cols == 2 && inner == 2)
        LOOPS(rows, 2, 2);
    else if (cols == 2 && inner == 1)
        LOOPS(rows, 2, 1);
    else if (cols == 1 && inner == 2)
        LOOPS(rows, 1, 2);
    else
        LOOPS(rows, cols, inner);
#undef LOOPS
}

/* c += alpha * a b */
ALWAYS_INLINE void add_ab(ptrdiff_t rows, ptrdiff_t cols, ptrdiff_t inner, double alpha,
                          const double *a, const double *b, double *c)
{
    add_strided(rows, cols, inner, alpha, a, inner, 1, b, cols, 1, c);
}

/* c += alpha * a' b */
ALWAYS_INLINE void add_atb(ptrdiff_t rows, ptrdiff_t cols, ptrdiff_t inner, double alpha,
                           const double *a, const double *b, double *c)
{
    add_strided(rows, cols, inner, alpha, a, 1, rows, b, cols, 1, c);
}

/* c += alpha * a b' */
ALWAYS_INLINE void add_abt(ptrdiff_t rows, ptrdiff_t cols, ptrdiff_t inner, double alpha,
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
