/* Engle-Granger statistics of resampled series, one bootstrap draw in each SIMD lane.
 *
 * For each unit and draw (Engle and Granger 1987; the resampling is in bootstrap.py):
 *
 *   1. Cumulate resampled differences into a response and its regressors, of n + 1 periods.
 *   2. Take the residuals e of the response on the regressors and deterministic terms,
 *      and their n differences d[t] = e[t + 1] - e[t].
 *   3. Regress d[t] on e[t] and d[t - 1], ..., d[t - p], without a constant. The ADF
 *      statistic is the t ratio of e[t]. The lag p is fixed, or chosen from 0..P on the
 *      rows that P lags leave, and then refitted on all its n - p rows.
 *   4. If asked, form Breitung's (2002) variance ratio, with S[t] = e[0] + ... + e[t]:
 *      sum S[t]^2 / ((n + 1)^2 sum e[t]^2).
 *
 * Step 3 works on the cross-products g of its variables, by Gaussian elimination in a copy
 * a. Eliminating a regressor leaves the cross-products of what it does not explain. `ok`
 * marks the lanes in which no regression has been singular.
 *
 * Lanes never mix and nothing is fused or reordered, so a draw's result depends neither
 * on its neighbours nor on whether the processor has AVX2.
 */
#include <math.h>
#include <stddef.h>
#include <stdint.h>

#if defined(__GNUC__)
#pragma GCC diagnostic ignored "-Wpsabi"
#define LANES 4
typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef int64_t flags __attribute__((vector_size(8 * LANES)));
#define LANE(v, l) ((v)[l])
#define INLINE static inline __attribute__((always_inline))
#else
#define LANES 1
typedef double lanes;
typedef int64_t flags;
#define LANE(v, l) (v)
#define INLINE static __forceinline
#endif

#define EACH_LANE for (int l = 0; l < LANES; l++)
#define ZERO ((lanes){0})

/* The share of a sum of squares below which only rounding is left, after projecting a
 * series and after eliminating from cross-products. */
#define LEFT_OF_SERIES 1e-22
#define LEFT_OF_PRODUCTS 1e-13
/* The square of the normal distribution's two-sided 10% point. */
#define T_SQUARED (1.6448536269514722 * 1.6448536269514722)

enum { RULE_FIXED, RULE_T, RULE_AIC, RULE_BIC };

typedef struct {
    const double *series;   /* units x width x longest: the response, then regressors */
    const int32_t *layout;  /* units x 3: first period, periods, regressors */
    const int32_t *indices; /* levels x sequences x draws x steps */
    double *statistics;     /* out, levels x kinds x draws x units */
    int32_t *lags;          /* out, units: the lags of the first draw */
    ptrdiff_t units, width, longest, levels, draws, steps;
    int kinds; /* 2 for ADF at the chosen and at the fixed lag; 3 adds the variance ratio */
    int residual_scheme, n_deterministic, max_lag, rule, fixed_lag;
    lanes *work;        /* work_size() of them */
    int32_t *positions; /* 4 x longest x LANES */
} Job;

static ptrdiff_t work_size(const Job *job)
{
    ptrdiff_t size = job->max_lag + 2;
    return (job->width + 3) * job->longest + 2 * size * size;
}

INLINE lanes dot(const lanes *a, const lanes *b, ptrdiff_t n)
{
    /* Four sums hide the latency of an addition. */
    lanes s0 = ZERO, s1 = ZERO, s2 = ZERO, s3 = ZERO;
    ptrdiff_t t = 0;
    for (; t + 4 <= n; t += 4) {
        s0 += a[t] * b[t];
        s1 += a[t + 1] * b[t + 1];
        s2 += a[t + 2] * b[t + 2];
        s3 += a[t + 3] * b[t + 3];
    }
    for (; t < n; t++)
        s0 += a[t] * b[t];
    return (s0 + s1) + (s2 + s3);
}

/* Remove the mean, and the slope on `trend`, which is centred and of unit length. */
INLINE void detrend(lanes *z, lanes sum, ptrdiff_t n, int n_deterministic,
                    const lanes *trend)
{
    lanes mean = sum / (double)n;
    if (n_deterministic == 1) {
        for (ptrdiff_t t = 0; t < n; t++)
            z[t] -= mean;
    } else if (n_deterministic == 2) {
        lanes slope = dot(z, trend, n);
        for (ptrdiff_t t = 0; t < n; t++)
            z[t] -= mean + slope * trend[t];
    }
}

/* Modified Gram-Schmidt on detrended columns; the response, column 0, ends as the
 * residual. `scale` holds each column's sum of squares before it was detrended. */
INLINE void project(lanes *columns, const lanes *scale, ptrdiff_t stride, ptrdiff_t n,
                    int k, flags *ok)
{
    for (int j = k; j > 0; j--) {
        const lanes *x = columns + j * stride;
        lanes norm = dot(x, x, n), inverse = 1.0 / norm;
        *ok &= (flags)(norm > LEFT_OF_SERIES * scale[j]);
        for (int i = 0; i < j; i++) {
            lanes *z = columns + i * stride, slope = dot(x, z, n) * inverse;
            for (ptrdiff_t t = 0; t < n; t++)
                z[t] -= slope * x[t];
        }
    }
}

/* Eliminate variable j from the lower triangle of a matrix of cross-products. */
INLINE void eliminate(lanes *a, int stride, int size, int j)
{
    lanes inverse = 1.0 / a[j * stride + j];
    for (int r = j + 1; r < size; r++) {
        lanes factor = a[r * stride + j] * inverse;
        for (int c = j + 1; c <= r; c++)
            a[r * stride + c] -= factor * a[c * stride + j];
    }
}

/* In `g`, variable j <= P is the difference lagged j times, and P + 1 the lagged level. */
INLINE void cross_products(lanes *g, const lanes *e, const lanes *d, ptrdiff_t n, int P)
{
    int s = P + 2;
    for (int j = 0; j <= P; j++) {
        g[j * s] = dot(d + P, d + P - j, n - P);
        g[(P + 1) * s + j] = dot(e + P, d + P - j, n - P);
    }
    g[s * s - 1] = dot(e + P, e + P, n - P);
    /* Lagging both factors moves the window by one row. */
    for (int i = 1; i <= P; i++)
        for (int j = 1; j <= i; j++)
            g[i * s + j] =
                g[(i - 1) * s + j - 1] + d[P - i] * d[P - j] - d[n - i] * d[n - j];
}

/* Each lane's lag, from nested regressions on the same rows. */
INLINE void choose_lags(const lanes *g, lanes *a, ptrdiff_t rows, int P, int rule,
                        double penalty, int *lag, flags *ok)
{
    int s = P + 2, last = P + 1;
    /* Swap the level and the difference, so that the level goes first. */
    a[0] = g[s * s - 1];
    a[last * s] = g[last * s];
    a[s * s - 1] = g[0];
    for (int i = 1; i <= P; i++) {
        a[i * s] = g[last * s + i];
        a[last * s + i] = g[i * s];
        for (int j = 1; j <= i; j++)
            a[i * s + j] = g[i * s + j];
    }
    eliminate(a, s, s, 0);
    lanes best = a[s * s - 1];
    double weight = 1.0;
    EACH_LANE lag[l] = 0;
    for (int p = 1; p <= P; p++) {
        lanes before = a[s * s - 1];
        *ok &= (flags)(a[p * s + p] > LEFT_OF_PRODUCTS * g[p * s + p]);
        eliminate(a, s, s, p);
        lanes rss = a[s * s - 1];
        flags take;
        if (rule == RULE_T) { /* the last lag's t^2 is its fall in RSS over RSS / df */
            take = (flags)((before - rss) * (double)(rows - p - 1) >= T_SQUARED * rss);
        } else { /* exp(criterion / rows) is proportional to RSS penalty^p */
            weight *= penalty;
            lanes score = rss * weight;
            take = (flags)(score < best);
            EACH_LANE if (LANE(take, l)) LANE(best, l) = LANE(score, l);
        }
        EACH_LANE lag[l] = LANE(take, l) ? p : lag[l];
    }
}

/* The t ratio of the lagged level with p lags; NaN where the regression is singular. */
INLINE lanes t_ratio(const lanes *g, lanes *a, ptrdiff_t rows, int P, int p, flags ok)
{
    int s = P + 2;
    const lanes *level = g + (P + 1) * s;
    lanes *x = a + p * s, *y = a + (p + 1) * s;
    for (int i = 0; i < p; i++) {
        for (int j = 0; j <= i; j++)
            a[i * s + j] = g[(i + 1) * s + j + 1];
        x[i] = level[i + 1];
        y[i] = g[(i + 1) * s];
    }
    x[p] = level[P + 1];
    y[p] = level[0];
    y[p + 1] = g[0];
    for (int j = 0; j < p; j++) {
        ok &= (flags)(a[j * s + j] > LEFT_OF_PRODUCTS * g[(j + 1) * s + j + 1]);
        eliminate(a, s, p + 2, j);
    }
    /* With the lags eliminated, t = xy sqrt(df / (xx yy - xy^2)). */
    lanes scaled_rss = x[p] * y[p + 1] - y[p] * y[p];
    ok &= (flags)(x[p] > LEFT_OF_PRODUCTS * level[P + 1]);
    ok &= (flags)(scaled_rss > LEFT_OF_PRODUCTS * g[0] * x[p]);
    lanes root = (double)(rows - p - 1) / scaled_rss;
    EACH_LANE LANE(root, l) = LANE(ok, l) ? sqrt(LANE(root, l)) : NAN;
    return y[p] * root;
}

/* ADF statistics of the n + 1 residuals e: out[0] at the chosen lag, out[1] at the fixed. */
INLINE void adf(const Job *job, const lanes *e, lanes *d, lanes *g, ptrdiff_t n,
                lanes scale, double penalty, flags ok, int *lag, lanes *out)
{
    int P = job->max_lag, s = P + 2, lowest = job->fixed_lag;
    lanes *a = g + s * s, *level = g + (P + 1) * s;
    for (ptrdiff_t t = 0; t < n; t++)
        d[t] = e[t + 1] - e[t];
    cross_products(g, e, d, n, P);
    ok &= (flags)(level[P + 1] > LEFT_OF_SERIES * scale);
    EACH_LANE lag[l] = P;
    if (job->rule != RULE_FIXED)
        choose_lags(g, a, n - P, P, job->rule, penalty, lag, &ok);
    EACH_LANE lowest = lag[l] < lowest ? lag[l] : lowest;
    for (int p = P; p >= lowest; p--) {
        if (p < P) { /* one lag fewer frees row p */
            for (int i = 0; i <= p; i++) {
                for (int j = 0; j <= i; j++)
                    g[i * s + j] += d[p - i] * d[p - j];
                level[i] += e[p] * d[p - i];
            }
            level[P + 1] += e[p] * e[p];
        }
        int wanted = p == job->fixed_lag;
        EACH_LANE wanted |= lag[l] == p;
        if (!wanted)
            continue;
        lanes t = t_ratio(g, a, n - p, P, p, ok);
        EACH_LANE LANE(out[0], l) = lag[l] == p ? LANE(t, l) : LANE(out[0], l);
        if (p == job->fixed_lag)
            out[1] = t;
    }
}

/* The variance ratio of n residuals; NaN where their regression is singular or exact. */
INLINE lanes variance_ratio(const lanes *e, ptrdiff_t n, lanes scale, flags ok)
{
    lanes running = ZERO, running_squares = ZERO, squares = ZERO;
    for (ptrdiff_t t = 0; t < n; t++) {
        running += e[t];
        running_squares += running * running;
        squares += e[t] * e[t];
    }
    ok &= (flags)(squares > LEFT_OF_SERIES * scale);
    lanes ratio = running_squares / ((double)n * (double)n * squares);
    EACH_LANE if (!LANE(ok, l)) LANE(ratio, l) = NAN;
    return ratio;
}

/* Fold the calendar's indices onto the n differences of a unit that starts at `first`. */
INLINE void place(const Job *job, ptrdiff_t draw, int32_t first, int32_t n)
{
    int sequences = job->residual_scheme ? 1 : 2;
    ptrdiff_t block = job->longest * LANES;
    for (int q = 0; q < job->levels * sequences; q++) {
        int32_t *at = job->positions + q * block;
        EACH_LANE {
            ptrdiff_t own = draw + l < job->draws ? draw + l : draw;
            const int32_t *index =
                job->indices + (q * job->draws + own) * job->steps + first;
            for (ptrdiff_t t = 0; t < n; t++) {
                int32_t j = index[t] - first;
                if (j < 0 || j >= n)
                    j = (j % n + n) % n;
                /* A block resample of a block resample reads the same differences. */
                at[t * LANES + l] = q >= 2 ? (at - 2 * block)[j * LANES + l] : j;
            }
        }
    }
}

/* The shocks of the residual scheme: e[t + 1] - rho e[t], centred. */
INLINE void shocks(const lanes *e, lanes *v, ptrdiff_t n)
{
    lanes rho = dot(e, e + 1, n) / dot(e, e, n), sum = ZERO;
    for (ptrdiff_t t = 0; t < n; t++)
        sum += v[t] = e[t + 1] - rho * e[t];
    detrend(v, sum, n, 1, NULL);
}

/* Fill z with a path of n + 1 levels that starts at `origin` and then takes `step`. */
#define CUMULATE(origin, step)                                                        \
    do {                                                                              \
        lanes value = ZERO + (origin), sum = value, squares = value * value;          \
        z[0] = value;                                                                 \
        for (ptrdiff_t t = 0; t < n; t++) {                                           \
            lanes move = ZERO;                                                        \
            EACH_LANE LANE(move, l) = (step);                                         \
            z[t + 1] = value += move;                                                 \
            sum += value;                                                             \
            squares += value * value;                                                 \
        }                                                                             \
        scale[j] = squares;                                                           \
        detrend(z, sum, n + 1, job->n_deterministic, trend);                          \
    } while (0)

INLINE void run_job(const Job *job, lanes *scale)
{
    ptrdiff_t stride = job->longest, block = stride * LANES;
    lanes *columns = job->work, *d = columns + job->width * stride;
    lanes *trend = d + stride, *v = trend + stride, *g = v + stride;
    for (ptrdiff_t draw = 0; draw < job->draws; draw += LANES) {
        int32_t first = -1, n = -1;
        double penalty = 1.0;
        for (ptrdiff_t unit = 0; unit < job->units; unit++) {
            const int32_t *layout = job->layout + 3 * unit;
            const double *series = job->series + unit * job->width * stride;
            int k = layout[2];
            if (layout[0] != first || layout[1] - 1 != n) {
                first = layout[0];
                n = layout[1] - 1;
                place(job, draw, first, n);
                double rows = n - job->max_lag;
                if (job->rule >= RULE_AIC)
                    penalty = exp((job->rule == RULE_AIC ? 2.0 : log(rows)) / rows);
                if (job->n_deterministic == 2) {
                    double unit_length = sqrt(12.0 / (n * (n + 1.0) * (n + 2.0)));
                    for (ptrdiff_t t = 0; t <= n; t++)
                        trend[t] = ZERO + (t - 0.5 * n) * unit_length;
                }
            }
            flags ok = (flags)(ZERO == ZERO);
            /* Level -1 gives the residual scheme the residuals of the data. */
            for (int level = -job->residual_scheme; level < job->levels; level++) {
                for (int j = 0; j <= k; j++) {
                    const double *own = series + j * stride; /* origin, differences */
                    lanes *z = columns + j * stride;
                    if (!job->residual_scheme) {
                        const int32_t *at = job->positions + (2 * level + (j > 0)) * block;
                        CUMULATE(own[0], own[1 + at[t * LANES + l]]);
                    } else if (j > 0 || level < 0) {
                        CUMULATE(own[0], own[1 + t]);
                    } else {
                        /* The fitted part of the response projects away: leave it out. */
                        const int32_t *at = job->positions + level * block;
                        shocks(z, v, n);
                        CUMULATE(0.0, LANE(v[at[t * LANES + l]], l));
                    }
                }
                project(columns, scale, stride, n + 1, k, &ok);
                if (level < 0)
                    continue;
                int lag[LANES];
                lanes out[3] = {ZERO, ZERO, ZERO};
                adf(job, columns, d, g, n, scale[0], penalty, ok, lag, out);
                if (job->kinds == 3)
                    out[2] = variance_ratio(columns, n + 1, scale[0], ok);
                for (int i = 0; i < job->kinds; i++) {
                    ptrdiff_t row = (job->kinds * level + i) * job->draws + draw;
                    double *cell = job->statistics + row * job->units + unit;
                    EACH_LANE if (draw + l < job->draws)
                        cell[l * job->units] = LANE(out[i], l);
                }
                if (draw == 0 && level == 0)
                    job->lags[unit] = lag[0];
            }
        }
    }
}

#if defined(__GNUC__) && defined(__x86_64__) && !defined(_WIN32)
#define HAS_AVX2_PATH
__attribute__((target("avx2"))) static void run_avx2(const Job *job, lanes *scale)
{
    run_job(job, scale);
}
#endif

/* Doubles of scratch space that `run` needs. */
static ptrdiff_t scratch_size(const Job *job)
{
    return (work_size(job) + job->width + 1) * LANES;
}

static void run(Job job, double *scratch, int portable)
{
    /* A vector that straddles two cache lines loads slowly. */
    uintptr_t mask = sizeof(lanes) - 1;
    job.work = (lanes *)(((uintptr_t)scratch + mask) & ~mask);
    lanes *scale = job.work + work_size(&job);
#ifdef HAS_AVX2_PATH
    if (!portable && __builtin_cpu_supports("avx2")) {
        run_avx2(&job, scale);
        return;
    }
#endif
    run_job(&job, scale);
}
