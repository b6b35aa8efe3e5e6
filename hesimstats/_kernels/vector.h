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
#else
#define HS_KEEP_LOOP
#endif

#define HS_GOLDEN UINT64_C(0x9E3779B97F4A7C15)
#define HS_SAME_TIME 1e-12 /* A move later than a time by this fraction of it is not later. */
#define HS_LANES 16 /* Partial sums. The same for every instruction set, as is their order. */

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

/* The output function of SplitMix64 (Steele, Lea and Flood 2014), a bijection. */
HS_INLINE uint64_t hs_mix(uint64_t z) {
    z = (z ^ (z >> 30)) * UINT64_C(0xBF58476D1CE4E5B9);
    z = (z ^ (z >> 27)) * UINT64_C(0x94D049BB133111EB);
    return z ^ (z >> 31);
}

/* A stretch of a cubic on which it rises: c[0] + c[1] u + c[2] u^2 + c[3] u^3, u = x - origin. */
typedef struct {
    double origin, width, c[4];
    double level;   /* The targets above this, up to the next stretch's level, fall here. */
    double inverse; /* Run over rise of the chord, for a first guess. */
} hs_stretch;

typedef struct {
    const char *name;
    void (*exp)(double *, ptrdiff_t);
    void (*expm1)(double *, ptrdiff_t);
    void (*log)(double *, ptrdiff_t);
    void (*log1p)(double *, ptrdiff_t);
    void (*path_keys)(uint64_t *, const uint64_t *, uint64_t, ptrdiff_t);
    void (*exponentials)(double *, const uint64_t *, uint64_t, ptrdiff_t);
    void (*log_positive)(double *, ptrdiff_t);
    void (*fill)(double *, double, ptrdiff_t);
    void (*affine)(double *, double, double, ptrdiff_t);
    void (*combine)(double *, double, const double *, double, double, ptrdiff_t);
    void (*multiply)(double *, const double *, ptrdiff_t);
    void (*clamp)(double *, const double *, const double *, ptrdiff_t);
    void (*race)(double *, double *, const double *, double, double, ptrdiff_t);
    void (*merge)(double *, double *, const double *, const double *, ptrdiff_t);
    int (*settle)(double *, double *, const double *, const double *, double, double, ptrdiff_t);
    void (*annuity)(double *, const double *, double, double, double, double, ptrdiff_t);
    double (*sum_gaps)(const double *, const double *, const double *, ptrdiff_t);
    double (*sum_where)(const double *, const double *, double, ptrdiff_t);
    void (*present)(double *, const double *, const double *, const double *, double, ptrdiff_t);
    void (*cells)(int32_t *, const double *, double, double, double, ptrdiff_t);
    void (*invert_cubics)(double *, const hs_stretch *, ptrdiff_t, ptrdiff_t);
    void (*divide)(double *, const double *, double, ptrdiff_t);
} hs_loops;

#endif
