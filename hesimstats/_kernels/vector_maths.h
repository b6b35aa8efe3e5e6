/* exp, log, erfcx and ndtri of one number, with no branch or table, so that a loop over them vectorises.
 * Included once for each instruction set. */

#define HS_ROUNDER 6755399441055744.0 /* Adding 1.5 * 2^52 leaves an integer in the low bits. */
#define HS_LN2_HIGH 6.93147180369123816490e-01 /* 32 bits, so its multiples are exact. */
#define HS_LN2_LOW 1.90821492927058770002e-10

/* Return 2^k, given HS_ROUNDER + k. */
HS_INLINE HS_TARGET double HS_NAME(power_of_two)(double rounded) {
    return hs_double((hs_bits(rounded) + 1023) << 52);
}

/* Write x as k ln 2 + r, and return exp(r) - 1. For |r| < 0.35, the Chebyshev interpolant of
 * degree 9 gives (exp(r) - 1 - r) / r^2 to 1e-16. */
HS_INLINE HS_TARGET double HS_NAME(exp_reduced)(double x, double *rounded) {
    *rounded = HS_FMA(x, 1.4426950408889634, HS_ROUNDER);
    double k = *rounded - HS_ROUNDER;
    double r = HS_FMA(k, -HS_LN2_LOW, HS_FMA(k, -HS_LN2_HIGH, x));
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

/* For x from -746 to 710. */
HS_INLINE HS_TARGET double HS_NAME(exp_one)(double x) {
    double rounded, series = HS_NAME(exp_reduced)(x, &rounded);
    /* 2^k in two halves, which reach the subnormals and overflow by themselves. */
    uint64_t twice_biased = hs_bits(rounded) + 2 * 1023, half = twice_biased >> 1;
    double first = hs_double(half << 52), rest = hs_double((twice_biased - half) << 52);
    return HS_FMA(series, first, first) * rest;
}

/* For x from -40 to 710. */
HS_INLINE HS_TARGET double HS_NAME(expm1_one)(double x) {
    double rounded, series = HS_NAME(exp_reduced)(x, &rounded);
    double half = HS_NAME(power_of_two)(rounded - 1.0); /* 2^k itself may overflow. */
    return 2.0 * HS_FMA(half, series, half - 0.5);
}

/* Return log(x / 2^shift) for a positive, finite, normal x.
 * With x = 2^k (1 + f) and s = f / (2 + f), log(1 + f) = 2 atanh(s), and |s| < 0.172. */
HS_INLINE HS_TARGET double HS_NAME(log_normal)(double x, double shift) {
    const uint64_t root_half = UINT64_C(0x3FE6A09E667F3BCD);
    uint64_t bits = hs_bits(x) + (UINT64_C(0x3FF0000000000000) - root_half);
    double k = hs_double(bits >> 52 | UINT64_C(0x4330000000000000)) - (4503599627371519.0 + shift);
    double f = hs_double((bits & UINT64_C(0x000FFFFFFFFFFFFF)) + root_half) - 1.0;
    double s = f / (2.0 + f), z = s * s, z2 = z * z;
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
    double scaled = x * (subnormal ? 18014398509481984.0 : 1.0);
    double result = HS_NAME(log_normal)(scaled, subnormal ? 54.0 : 0.0);
    result = x < (double)INFINITY ? result : x;
    result = x == 0.0 ? -(double)INFINITY : result;
    return x < 0.0 ? (double)NAN : result;
}

HS_INLINE HS_TARGET double HS_NAME(log1p_one)(double x) {
    double sum = 1.0 + x;
    double lost = (x - (sum - 1.0)) / sum; /* What rounding the sum dropped; NaN at the ends. */
    return HS_NAME(log_one)(sum) + (lost == lost ? lost : 0.0);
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

/* The normal quantile, as a ratio of polynomials in the middle, the tails and the far tails
 * (Wichura 1988, algorithm AS 241). Each lane works out all three, so there is no branch. */
HS_INLINE HS_TARGET double HS_NAME(ndtri_one)(double p) {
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
    double q = p - 0.5, depth = sqrt(-HS_NAME(log_one)(hs_at_most(p, 1.0 - p)));
    int is_middle = fabs(q) <= 0.425, is_near = depth <= 5.0;
    double r = is_middle ? HS_FMA(q, -q, 0.180625) : depth - (is_near ? 1.6 : 5.0);
    double top[3] = {0.0}, bottom[3] = {0.0};
    HS_UNROLLED for (int j = 0; j < 3; j++) {
        top[j] = c[2 * j][0], bottom[j] = c[2 * j + 1][0];
        HS_UNROLLED for (int k = 1; k < 8; k++) {
            top[j] = HS_FMA(top[j], r, c[2 * j][k]);
            bottom[j] = HS_FMA(bottom[j], r, c[2 * j + 1][k]);
        }
    }
    double size = is_middle ? top[0] * fabs(q) : is_near ? top[1] : top[2];
    size /= is_middle ? bottom[0] : is_near ? bottom[1] : bottom[2];
    return copysign(depth == (double)INFINITY ? depth : size, q);
}
