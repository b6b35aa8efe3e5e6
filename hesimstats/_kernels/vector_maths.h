/* The operations exp, log, erfcx and ndtri, with no table, so that their loops vectorise. Included
 * once for each instruction set.
 *
 * A long chain of arithmetic leaves the processor waiting on itself. So a block of lanes is first
 * reduced to a small range, and a second loop then sums the series, which saves a quarter of the
 * time. A block that holds an extreme number takes one careful loop, which gives the same bits. */

#define HS_STAGE 128 /* Lanes in a block. */
#define HS_BLOCKS(m) \
    for (ptrdiff_t m; (m = n < HS_STAGE ? n : HS_STAGE) > 0; a += m, out += m, n -= m)

#define HS_ROUNDER 6755399441055744.0 /* Adding 1.5 * 2^52 leaves an integer in the low bits. */
#define HS_LN2_HIGH 6.93147180369123816490e-01 /* 32 bits, so its multiples are exact. */
#define HS_LN2_LOW 1.90821492927058770002e-10

/* Write x as k ln 2 + r. Return r, and leave k + 1023 in the low bits of `biased`. */
HS_INLINE HS_TARGET double HS_NAME(exp_reduced)(double x, uint64_t *biased) {
    double rounded = HS_FMA(x, 1.4426950408889634, HS_ROUNDER + 1023);
    double k = rounded - (HS_ROUNDER + 1023);
    *biased = hs_bits(rounded);
    return HS_FMA(k, -HS_LN2_LOW, HS_FMA(k, -HS_LN2_HIGH, x));
}

/* exp(r) - 1. For |r| < 0.35, the Chebyshev interpolant of degree 9 gives (exp(r) - 1 - r) / r^2
 * to 1e-16. */
HS_INLINE HS_TARGET double HS_NAME(exp_series)(double r) {
    double r2 = r * r;
    double even = HS_FMA(r2, 2.76200854550184136e-07, 2.48015213022410817e-05);
    double odd = HS_FMA(r2, 2.51003831958670213e-08, 2.75572684648316275e-06);
    even = HS_FMA(r2, even, 1.38888889172096705e-03);
    odd = HS_FMA(r2, odd, 1.98412698630505061e-04);
    even = HS_FMA(r2, even, 4.16666666666241359e-02);
    odd = HS_FMA(r2, odd, 8.33333333333006326e-03);
    even = HS_FMA(r2, even, 5.00000000000000111e-01);
    odd = HS_FMA(r2, odd, 1.66666666666666685e-01);
    return HS_FMA(r2, HS_FMA(r, odd, even), r);
}

/* exp(x) - less, where `less` is 0 or 1, and x below `lowest` counts as that. */
HS_INLINE HS_TARGET void HS_NAME(exponentials)(double *out, const double *a, ptrdiff_t n,
                                               double less, double lowest) {
    HS_BLOCKS(m) {
        double r[HS_STAGE], power[HS_STAGE];
        uint64_t extreme = 0;
        HS_EACH(i, m) {
            uint64_t biased;
            r[i] = HS_NAME(exp_reduced)(a[i], &biased), power[i] = hs_double(biased << 52);
            extreme |= hs_bits(600.0 - fabs(a[i]));
        }
        if (!(extreme >> 63)) {
            HS_EACH(i, m) out[i] = HS_FMA(HS_NAME(exp_series)(r[i]), power[i], power[i] - less);
            continue;
        }
        double low = hs_unseen(lowest), high = hs_unseen(710.0);
        HS_LANEWISE HS_EACH(i, m) {
            uint64_t biased;
            double x = hs_at_least(hs_at_most(a[i], high), low);
            double series = HS_NAME(exp_series)(HS_NAME(exp_reduced)(x, &biased));
            /* 2^k in two parts, which reach the subnormals and overflow by themselves. */
            uint64_t part = less ? biased - 1 : (biased + 1023) >> 1;
            double first = hs_double(part << 52), rest = hs_double((biased + 1023 - part) << 52);
            out[i] = HS_FMA(series, first, first - 0.5 * less) * rest;
        }
    }
}

HS_LOOP(void, op_exp)(HS_OPERANDS) { HS_NAME(exponentials)(out, a, n, 0.0, -746.0); }
HS_LOOP(void, op_expm1)(HS_OPERANDS) { HS_NAME(exponentials)(out, a, n, 1.0, -40.0); }

/* Write a positive, finite, normal x as 2^k (1 + f), and return f. */
HS_INLINE HS_TARGET double HS_NAME(log_reduced)(double x, double *k) {
    const uint64_t root_half = UINT64_C(0x3FE6A09E667F3BCD);
    uint64_t bits = hs_bits(x) + (UINT64_C(0x3FF0000000000000) - root_half);
    *k = hs_double(bits >> 52 | UINT64_C(0x4330000000000000)) - 4503599627371519.0;
    return hs_double((bits & UINT64_C(0x000FFFFFFFFFFFFF)) + root_half) - 1.0;
}

/* The log of that. With s = f / (2 + f), log(1 + f) = 2 atanh(s), and |s| < 0.172. */
HS_INLINE HS_TARGET double HS_NAME(log_series)(double k, double f, double s) {
    double z = s * s, z2 = z * z;
    /* The minimax polynomial for (2 atanh(s) - 2 s) / s^3 in z. */
    double even = HS_FMA(z2, 1.479819860511658591e-01, 1.818357216161805012e-01);
    double odd = HS_FMA(z2, 1.531383769920937332e-01, 2.222219843214978396e-01);
    even = HS_FMA(z2, even, 2.857142874366239149e-01);
    odd = HS_FMA(z2, odd, 3.999999999940941908e-01);
    even = HS_FMA(z2, even, 6.666666666666735130e-01);
    double excess = HS_FMA(z, HS_FMA(z, odd, even), -f); /* 2 s = f - s f keeps f exact. */
    return HS_FMA(k, HS_LN2_HIGH, f + HS_FMA(s, excess, k * HS_LN2_LOW));
}

HS_INLINE HS_TARGET double HS_NAME(log_one)(double x) {
    int subnormal = x < 2.2250738585072014e-308;
    double k, f = HS_NAME(log_reduced)(x * (subnormal ? 18014398509481984.0 : 1.0), &k);
    double result = HS_NAME(log_series)(k - (subnormal ? 54.0 : 0.0), f, f / (2.0 + f));
    result = x < (double)INFINITY ? result : x;
    result = x == 0.0 ? -(double)INFINITY : result;
    return x < 0.0 ? (double)NAN : result;
}

HS_LOOP(void, op_log)(HS_OPERANDS) {
    const uint64_t exponent_one = UINT64_C(1) << 52;
    HS_BLOCKS(m) {
        double k[HS_STAGE], f[HS_STAGE], s[HS_STAGE];
        uint64_t extreme = 0;
        HS_EACH(i, m) {
            f[i] = HS_NAME(log_reduced)(a[i], &k[i]), s[i] = f[i] / (2.0 + f[i]);
            /* The top bit, if it has a sign or the least or the greatest exponent. */
            extreme |= (hs_bits(a[i]) - exponent_one) | (hs_bits(a[i]) + exponent_one);
        }
        if (extreme >> 63) HS_LANEWISE HS_EACH(i, m) out[i] = HS_NAME(log_one)(a[i]);
        else HS_EACH(i, m) out[i] = HS_NAME(log_series)(k[i], f[i], s[i]);
    }
}

HS_LOOP(void, op_log1p)(HS_OPERANDS) {
    HS_BLOCKS(m) {
        double sum[HS_STAGE], lost[HS_STAGE]; /* What rounding the sum dropped; NaN at the ends. */
        HS_EACH(i, m) sum[i] = 1.0 + a[i], lost[i] = (a[i] - (sum[i] - 1.0)) / sum[i];
        HS_NAME(op_log)(sum, sum, b, c, varying, m);
        HS_EACH(i, m) out[i] = sum[i] + (lost[i] == lost[i] ? lost[i] : 0.0);
    }
}

/* exp(x^2) erfc(x) for x >= 0. Times x + 4, it is a smooth function of q = (x - 4) / (x + 4). */
HS_INLINE HS_TARGET double HS_NAME(erfcx_one)(double x) {
    /* The Chebyshev interpolant of degree 23 in q, highest power first. */
    static const double c[] = {
        -7.94401848551083775e-11, 1.20561260629746656e-09, 7.22242459698943354e-10,
        -1.52655407668763779e-08, -3.18212190769492691e-10, 1.22505620550927484e-07,
        -7.43415228550502379e-08, -8.43620402593569093e-07, 1.42349019144110098e-06,
        4.69235783808230694e-06, -1.88606238696110576e-05, -3.63418981573429697e-06,
        1.76812755824670308e-04, -4.55052976485259737e-04, -2.80958856176166303e-04,
        6.11205570942500824e-03, -2.63700533411463586e-02, 7.63815149035804025e-02,
        -1.74010937239895108e-01, 3.30851587878324249e-01, -5.40853831313235944e-01,
        7.73208702265230530e-01, -9.76548729080881972e-01, 1.09599566100049106e+00,
    };
    double r = 1.0 / (x + 4.0), q = HS_FMA(r, -8.0, 1.0), square = q * q, fourth = square * square;
    double a = c[0], b = c[1], d = c[2], e = c[3]; /* Four short chains run side by side. */
    HS_UNROLLED for (int k = 4; k < 24; k += 4) {
        a = HS_FMA(a, fourth, c[k]), b = HS_FMA(b, fourth, c[k + 1]);
        d = HS_FMA(d, fourth, c[k + 2]), e = HS_FMA(e, fourth, c[k + 3]);
    }
    return HS_FMA(HS_FMA(a, q, b), square, HS_FMA(d, q, e)) * r;
}

/* The normal quantile is a ratio of polynomials: in the middle (part 0), the tails (1) and the far
 * tails (2) (Wichura 1988, algorithm AS 241). */
HS_INLINE HS_TARGET double HS_NAME(ndtri_ratio)(int part, double r, double factor) {
    static const double c[6][8] = {
        {2509.0809287301227, 33430.57558358813, 67265.7709270087, 45921.95393154987,
         13731.69376550946, 1971.5909503065513, 133.14166789178438, 3.3871328727963665},
        {5226.495278852854, 28729.085735721943, 39307.89580009271, 21213.794301586597,
         5394.196021424751, 687.1870074920579, 42.31333070160091, 1.0},
        {0.0007745450142783414, 0.022723844989269184, 0.2417807251774506, 1.2704582524523684,
         3.6478483247632045, 5.769497221460691, 4.630337846156546, 1.4234371107496835},
        {1.0507500716444169e-09, 0.0005475938084995345, 0.015198666563616457, 0.14810397642748008,
         0.6897673349851, 1.6763848301838038, 2.053191626637759, 1.0},
        {2.0103343992922881e-07, 2.7115555687434876e-05, 0.0012426609473880784, 0.026532189526576124,
         0.29656057182850487, 1.7848265399172913, 5.463784911164114, 6.657904643501103},
        {2.0442631033899397e-15, 1.421511758316446e-07, 1.8463183175100548e-05, 0.0007868691311456133,
         0.014875361290850615, 0.1369298809227358, 0.599832206555888, 1.0},
    };
    double top = c[2 * part][0], bottom = c[2 * part + 1][0];
    HS_UNROLLED for (int k = 1; k < 8; k++) {
        top = HS_FMA(top, r, c[2 * part][k]), bottom = HS_FMA(bottom, r, c[2 * part + 1][k]);
    }
    return top * factor / bottom;
}

/* Five lanes in six are in the middle, so the others are packed together for their logs. */
HS_LOOP(void, op_ndtri)(HS_OPERANDS) {
    HS_BLOCKS(m) {
        double tail[HS_STAGE], size[HS_STAGE];
        int32_t place[HS_STAGE], tails = 0;
        HS_EACH(i, m) {
            tail[tails] = hs_at_most(a[i], 1.0 - a[i]), place[tails] = (int32_t)i;
            tails += fabs(a[i] - 0.5) > 0.425;
        }
        HS_LANEWISE HS_EACH(i, m) {
            double q = a[i] - 0.5;
            out[i] = copysign(HS_NAME(ndtri_ratio)(0, HS_FMA(q, -q, 0.180625), fabs(q)), q);
        }
        HS_NAME(op_log)(tail, tail, b, c, varying, tails);
        HS_EACH(i, tails) {
            double depth = sqrt(-tail[i]), close = HS_NAME(ndtri_ratio)(1, depth - 1.6, 1.0);
            double distant = HS_NAME(ndtri_ratio)(2, depth - 5.0, 1.0);
            size[i] = depth <= 5.0 ? close : depth == (double)INFINITY ? depth : distant;
        }
        HS_EACH(i, tails) out[place[i]] = copysign(size[i], out[place[i]]);
    }
}
