/* The table of loops over contiguous arrays that the simulation kernels are made of. */
#ifndef HESIMSTATS_VECTOR_H
#define HESIMSTATS_VECTOR_H

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#if defined(_MSC_VER)
#define HS_INLINE static __forceinline
#else
#define HS_INLINE static inline __attribute__((always_inline))
#endif

/* gcc unrolls a short inner loop before it vectorises, and then shuffles lanes across rounds. */
#if defined(__GNUC__) && !defined(__clang__)
#define HS_KEEP_LOOP _Pragma("GCC unroll 1")
#define HS_UNROLLED _Pragma("GCC unroll 16")
#define HS_IN_VECTORS _Pragma("GCC unroll 8") /* Of 16 rounds: only once they are vectorised. */
#else
#define HS_KEEP_LOOP
#define HS_UNROLLED
#define HS_IN_VECTORS
#endif

/* An operation may write over its own operand, lane for lane, which needs no test for overlap. */
#if defined(__clang__)
#define HS_LANEWISE _Pragma("clang loop vectorize(assume_safety)")
#elif defined(__GNUC__)
#define HS_LANEWISE _Pragma("GCC ivdep")
#else
#define HS_LANEWISE
#endif

#define HS_GOLDEN UINT64_C(0x9E3779B97F4A7C15)
#define HS_SAME_TIME 1e-12 /* A move later than a time by this fraction of it is not later. */
#define HS_PARTS 16 /* Partial sums. The same for every instruction set, as is their order. */
#define HS_TERMS 6 /* The most that one pass of `accumulate` adds. */
#define HS_POINTS 10 /* Values of an integrand on each panel. */

HS_INLINE uint64_t hs_bits(double x) {
    uint64_t bits;
    memcpy(&bits, &x, sizeof bits);
    return bits;
}

HS_INLINE double hs_double(uint64_t bits) {
    double x;
    memcpy(&x, &bits, sizeof x);
    return x;
}

/* Both pass on a NaN in x. */
HS_INLINE double hs_at_most(double x, double high) { return high < x ? high : x; }
HS_INLINE double hs_at_least(double x, double low) { return low > x ? low : x; }

/* NaN if `refused`, and otherwise x. An "or" of bits is cheaper than a choice. */
HS_INLINE double hs_unless(double x, int refused) {
    return hs_double(hs_bits(x) | (refused ? ~UINT64_C(0) : 0));
}

/* x if `wanted`, and otherwise 0. */
HS_INLINE double hs_only_if(int wanted, double x) {
    return hs_double(hs_bits(x) & (wanted ? ~UINT64_C(0) : 0));
}

/* A number that the compiler cannot see. Held to a constant, gcc makes a case of each end, and
 * takes ten instructions in place of a min and a max. */
HS_INLINE double hs_unseen(double x) {
    volatile double held = x;
    return held;
}

/* The output function of SplitMix64 (Steele, Lea and Flood 2014), a bijection, in two halves. */
HS_INLINE uint64_t hs_stir(uint64_t z) { return (z ^ (z >> 30)) * UINT64_C(0xBF58476D1CE4E5B9); }

HS_INLINE uint64_t hs_settle(uint64_t z) {
    z = (z ^ (z >> 27)) * UINT64_C(0x94D049BB133111EB);
    return z ^ (z >> 31);
}

HS_INLINE uint64_t hs_mix(uint64_t z) { return hs_settle(hs_stir(z)); }

/* A stretch of a cubic on which it rises: c[0] + c[1] u + c[2] u^2 + c[3] u^3, u = x - origin. */
typedef struct {
    double origin, width, c[4];
    double level;   /* The targets above this, up to the next stretch's level, fall here. */
    double inverse; /* Run over rise, if it is a straight line. */
} hs_stretch;

/* A stretch of a running integral: before + (x + 1) * (c[0] + c[1] x + ...), for x from -1 to 1. */
typedef struct {
    double left, right, before, integral, c[HS_POINTS];
    double pace; /* How fast x rises with the position. */
} hs_panel;

/* How an integrand's values on a panel are turned into sums. */
typedef struct {
    double nodes[HS_POINTS];                  /* Between 0 and 2. */
    double weights[3 + HS_POINTS][HS_POINTS]; /* Two measures of error, the integral, then c. */
    double lowest;                            /* A value below this counts as this. */
    int graded;                               /* Panels are in the fourth root of time. */
} hs_rule;

/* out = f(a, b, c) in n lanes. Bit k of `varying` is set if operand k has a value for each lane;
 * otherwise it has one for all. */
typedef void (*hs_operation)(double *out, const double *a, const double *b, const double *c,
                             int varying, ptrdiff_t n);

typedef struct {
    const char *name;
    hs_operation run;
} hs_named_operation;

typedef struct {
    const char *name;
    const hs_named_operation *operations; /* Ends with a null name. */
    void (*exp)(double *, ptrdiff_t);
    void (*path_keys)(uint64_t *, const uint64_t *, uint64_t, ptrdiff_t);
    void (*fill)(double *, double, ptrdiff_t);
    void (*combine)(double *, double, const double *, double, double, ptrdiff_t);
    void (*multiply)(double *, const double *, ptrdiff_t);
    void (*accumulate)(double *, const double *, const double *, const double *const *, ptrdiff_t,
                       ptrdiff_t);
    ptrdiff_t (*matches)(const int32_t *, int32_t, ptrdiff_t);
    double (*sum)(const double *, ptrdiff_t);
    double (*dot)(const double *, const double *, ptrdiff_t);
    void (*cells)(int32_t *, const double *, double, double, double, int32_t, ptrdiff_t);
    void (*invert_cubics)(double *, const hs_stretch *, ptrdiff_t, ptrdiff_t);
    void (*panel_nodes)(double *, const double *, const double *, double, int, ptrdiff_t);
    void (*panel_sums)(double *, double *, const double *, ptrdiff_t, const double *,
                       const double *, const hs_rule *, ptrdiff_t);
    void (*panel_polynomials)(hs_panel *, const hs_rule *, ptrdiff_t);
    void (*panel_values)(double *, const hs_panel *, const int32_t *, ptrdiff_t);
    void (*table_values)(double *, const hs_panel *, ptrdiff_t, double, ptrdiff_t);
    void (*panel_roots)(double *, const hs_panel *, const int32_t *, ptrdiff_t);
    void (*panel_mix)(hs_panel *, const hs_panel *, const double *);
    void (*panel_blends)(hs_panel *, const hs_panel *, const int32_t *, const double *, ptrdiff_t);
} hs_loops;

#endif
