/* The loops of hs_loops, in plain C that compilers vectorise. Included once for each instruction
 * set, with HS_SET, HS_NAME, HS_TARGET and HS_FMA defined. */
#define HS_LOOP(type, name) static HS_TARGET type HS_NAME(name)
#define HS_EACH(i, n) for (ptrdiff_t i = 0; i < (n); i++)
#define HS_OPERANDS \
    double *out, const double *a, const double *b, const double *c, int varying, ptrdiff_t n

#include "vector_maths.h"
#include "vector_operations.h"
#include "vector_polynomials.h"

HS_LOOP(void, exp)(double *x, ptrdiff_t n) { HS_NAME(op_exp)(x, x, x, x, 1, n); }

HS_LOOP(void, path_keys)(uint64_t *__restrict keys, const uint64_t *__restrict labels,
                         uint64_t draw_key, ptrdiff_t n) {
    HS_EACH(i, n) keys[i] = hs_mix(draw_key + labels[i]);
}

HS_LOOP(void, fill)(double *x, double value, ptrdiff_t n) { HS_EACH(i, n) x[i] = value; }

/* x = a x + b y + c */
HS_LOOP(void, combine)(double *__restrict x, double a, const double *__restrict y, double b,
                       double c, ptrdiff_t n) {
    HS_EACH(i, n) x[i] = HS_FMA(a, x[i], HS_FMA(b, y[i], c));
}

HS_LOOP(void, multiply)(double *__restrict x, const double *__restrict y, ptrdiff_t n) {
    HS_EACH(i, n) x[i] *= y[i];
}

#define HS_ADDING(terms)                                                              \
    case terms:                                                                       \
        HS_LANEWISE HS_EACH(i, n) {                                                   \
            double total = first[i];                                                  \
            HS_UNROLLED HS_EACH(k, terms) total = HS_FMA(w[k], x[k][i], total);       \
            out[i] = total;                                                           \
        }                                                                             \
        break;

/* out = first + weights[0] rows[0] + weights[1] rows[1] + ..., in that order. */
HS_LOOP(void, accumulate)(double *out, const double *first, const double *weights,
                          const double *const *rows, ptrdiff_t terms, ptrdiff_t n) {
    double w[HS_TERMS];
    const double *x[HS_TERMS];
    HS_EACH(k, HS_TERMS) w[k] = weights[k < terms ? k : 0], x[k] = rows[k < terms ? k : 0];
    switch (terms) { HS_ADDING(1) HS_ADDING(2) HS_ADDING(3) HS_ADDING(4) HS_ADDING(5) HS_ADDING(6) }
}

HS_LOOP(ptrdiff_t, matches)(const int32_t *x, int32_t value, ptrdiff_t n) {
    int32_t count = 0;
    HS_EACH(i, n) count += x[i] == value;
    return count;
}

#define HS_SUM(term)                                                        \
    double parts[HS_PARTS] = {0.0}, total = 0.0;                            \
    ptrdiff_t whole = n - n % HS_PARTS;                                     \
    for (ptrdiff_t first = 0; first < whole; first += HS_PARTS) {           \
        HS_IN_VECTORS HS_EACH(part, HS_PARTS) {                             \
            ptrdiff_t i = first + part;                                     \
            parts[part] += (term);                                          \
        }                                                                   \
    }                                                                       \
    for (ptrdiff_t i = whole; i < n; i++) total += (term);                  \
    HS_EACH(part, HS_PARTS) total += parts[part];                           \
    return total

HS_LOOP(double, sum)(const double *x, ptrdiff_t n) { HS_SUM(x[i]); }
HS_LOOP(double, dot)(const double *x, const double *y, ptrdiff_t n) { HS_SUM(x[i] * y[i]); }

/* The whole part of scale * x + shift, held from 0 to last; or `undefined` for a NaN. */
HS_LOOP(void, cells)(int32_t *__restrict out, const double *__restrict x, double scale,
                     double shift, double last, int32_t undefined, ptrdiff_t n) {
    HS_EACH(i, n) {
        double cell = HS_FMA(x[i], scale, shift);
        cell = hs_at_most(cell > 0.0 ? cell : 0.0, last);
        out[i] = (int32_t)(x[i] == x[i] ? cell : (double)undefined);
    }
}

static const hs_loops HS_NAME(table) = {
    HS_SET,                     HS_NAME(operations),   HS_NAME(exp),
    HS_NAME(path_keys),         HS_NAME(fill),         HS_NAME(combine),
    HS_NAME(multiply),          HS_NAME(accumulate),   HS_NAME(matches),
    HS_NAME(sum),               HS_NAME(dot),          HS_NAME(cells),
    HS_NAME(invert_cubics),     HS_NAME(panel_nodes),  HS_NAME(panel_sums),
    HS_NAME(panel_polynomials), HS_NAME(panel_values), HS_NAME(table_values),
    HS_NAME(panel_roots),       HS_NAME(panel_mix),    HS_NAME(panel_blends),
};

#undef HS_SET
#undef HS_NAME
#undef HS_TARGET
#undef HS_FMA
