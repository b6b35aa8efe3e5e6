/* The interpreter's elementwise operations, named after NumPy's. Included once for each
 * instruction set. All pass on a NaN, which is how a refused input reaches the result. */

/* One loop for each choice of the operands that vary; x, y and z are the lane's values. */
#define HS_CASE(mask, value)                                        \
    case mask:                                                      \
        HS_LANEWISE HS_EACH(i, n) {                                 \
            double x = mask & 1 ? a[i] : a0, y = mask & 2 ? b[i] : b0; \
            double z = mask & 4 ? c[i] : c0;                        \
            (void)y, (void)z, out[i] = (value);                     \
        }                                                           \
        break;
#define HS_OPERATION(name, every, cases)             \
    HS_LOOP(void, op_##name)(HS_OPERANDS) {          \
        double a0 = *a, b0 = *b, c0 = *c;            \
        switch (varying ? varying : every) { cases } \
    }
#define HS_UNARY(name, value) HS_OPERATION(name, 1, HS_CASE(1, value))
#define HS_BINARY(name, value) \
    HS_OPERATION(name, 3, HS_CASE(1, value) HS_CASE(2, value) HS_CASE(3, value))
#define HS_TERNARY(name, value)                                                            \
    HS_OPERATION(name, 7, HS_CASE(1, value) HS_CASE(2, value) HS_CASE(3, value)            \
                 HS_CASE(4, value) HS_CASE(5, value) HS_CASE(6, value) HS_CASE(7, value))
#define HS_TRUTH(test) hs_unless((test) ? 1.0 : 0.0, isunordered(x, y))

HS_UNARY(negative, -x)
HS_UNARY(absolute, fabs(x))
HS_UNARY(sqrt, sqrt(x))
HS_UNARY(floor, floor(x))
HS_UNARY(ceil, ceil(x))
HS_UNARY(trunc, trunc(x))
HS_UNARY(rint, rint(x))
HS_UNARY(isnan, x != x ? 1.0 : 0.0)

HS_BINARY(add, x + y)
HS_BINARY(subtract, x - y)
HS_BINARY(multiply, x * y)
HS_BINARY(divide, x / y)
HS_BINARY(minimum, hs_unless(hs_at_most(x, y), y != y))
HS_BINARY(maximum, hs_unless(hs_at_least(x, y), y != y))
HS_BINARY(fmin, x != x ? y : hs_at_most(x, y))
HS_BINARY(fmax, x != x ? y : hs_at_least(x, y))
HS_BINARY(less, HS_TRUTH(x < y))
HS_BINARY(less_equal, HS_TRUTH(x <= y))
HS_BINARY(equal, HS_TRUTH(x == y))
HS_BINARY(not_equal, HS_TRUTH(x != y))
HS_BINARY(logical_and, HS_TRUTH((x != 0.0) & (y != 0.0)))
HS_BINARY(logical_or, HS_TRUTH((x != 0.0) | (y != 0.0)))

/* The conventions of hazards; quantities/primitives.py says what each means. */
HS_BINARY(times, ((x == 0.0) & (y == y)) | ((y == 0.0) & (x == x)) ? 0.0 : x * y)
HS_BINARY(over, (x == 0.0) & (y == 0.0) ? 0.0 : x / y)
HS_BINARY(gain, y == (double)INFINITY ? y : x - y)
HS_BINARY(provided, hs_unless(x, y != y))

HS_TERNARY(multiply_add, HS_FMA(x, y, z))
HS_TERNARY(where, hs_unless(x != 0.0 ? y : z, x != x))
HS_TERNARY(check, hs_unless(x, !((x >= y) & (x <= z))))

/* A random key is 64 bits that a double only carries. This moves it on by z steps of y's bits. */
HS_TERNARY(advance, hs_double(hs_bits(x) + hs_bits(y) * (uint32_t)hs_bits(z + HS_ROUNDER)))

/* The uniform number of a key in a stream: an odd multiple of 2^-53, and so never 0 or 1. */
#define HS_UNIFORM(mixed) \
    (hs_double((mixed) >> 12 | UINT64_C(0x3FF0000000000000)) - 0.99999999999999988898)
HS_BINARY(uniform, HS_UNIFORM(hs_mix(hs_bits(x) + hs_bits(y))))

/* Minus the log of that number, for a stream that is the same in every lane. */
HS_LOOP(void, op_exponential)(HS_OPERANDS) {
    const uint64_t stream = hs_bits(*b);
    HS_BLOCKS(m) {
        uint64_t stirred[HS_STAGE];
        double k[HS_STAGE], f[HS_STAGE], s[HS_STAGE];
        HS_EACH(i, m) stirred[i] = hs_stir(hs_bits(a[i]) + stream);
        HS_EACH(i, m) f[i] = HS_UNIFORM(hs_settle(stirred[i]));
        HS_EACH(i, m) f[i] = HS_NAME(log_reduced)(f[i], &k[i]), s[i] = f[i] / (2.0 + f[i]);
        HS_EACH(i, m) out[i] = -HS_NAME(log_series)(k[i], f[i], s[i]);
    }
}

/* erfcx, for numbers known to be at least 0. */
HS_UNARY(erfcx_positive, HS_NAME(erfcx_one)(x))

/* x^y where y is whole, so that 2^3 is exact and the base may be negative; elsewhere z. */
HS_LOOP(void, op_whole_power)(HS_OPERANDS) {
    double a0 = *a, b0 = *b, c0 = *c;
    if (varying & 4 && !(varying & 2) && b0 != rint(b0)) {
        memmove(out, c, n * sizeof(double));
        return;
    }
    for (ptrdiff_t first = 0; first < n; first += 64) {
        ptrdiff_t m = n - first < 64 ? n - first : 64, large = 0;
        double x[64], y[64], z[64];
        HS_EACH(i, m) x[i] = varying & 1 ? a[first + i] : a0;
        HS_EACH(i, m) y[i] = varying & 2 ? b[first + i] : b0;
        HS_EACH(i, m) z[i] = varying & 4 ? c[first + i] : c0;
        HS_EACH(i, m) { /* Counts are small, so they are multiplied out. */
            double square = x[i] * x[i], product = y[i] >= 4.0 ? square * square : 1.0;
            double left = y[i] >= 4.0 ? y[i] - 4.0 : y[i];
            product *= left >= 2.0 ? square : 1.0;
            left = left >= 2.0 ? left - 2.0 : left;
            product *= left == 1.0 ? x[i] : 1.0;
            int is_small = ((left == 0.0) | (left == 1.0)) & (x[i] == x[i]);
            out[first + i] = is_small ? product : z[i];
            y[i] = is_small | (x[i] != x[i]) ? 0.5 : y[i];
            large += y[i] == rint(y[i]);
        }
        if (large) HS_EACH(i, m) if (y[i] == rint(y[i])) out[first + i] = pow(x[i], y[i]);
    }
}

#define HS_LISTED(name) {#name, HS_NAME(op_##name)}
static const hs_named_operation HS_NAME(operations)[] = {
    HS_LISTED(negative), HS_LISTED(absolute), HS_LISTED(sqrt), HS_LISTED(exp),
    HS_LISTED(expm1), HS_LISTED(log), HS_LISTED(log1p), HS_LISTED(floor),
    HS_LISTED(ceil), HS_LISTED(trunc), HS_LISTED(rint), HS_LISTED(isnan),
    HS_LISTED(add), HS_LISTED(subtract), HS_LISTED(multiply), HS_LISTED(divide),
    HS_LISTED(minimum), HS_LISTED(maximum), HS_LISTED(fmin), HS_LISTED(fmax),
    HS_LISTED(less), HS_LISTED(less_equal), HS_LISTED(equal), HS_LISTED(not_equal),
    HS_LISTED(logical_and), HS_LISTED(logical_or), HS_LISTED(times), HS_LISTED(over),
    HS_LISTED(gain), HS_LISTED(provided), HS_LISTED(multiply_add), HS_LISTED(where),
    HS_LISTED(check), HS_LISTED(advance), HS_LISTED(uniform), HS_LISTED(whole_power),
    HS_LISTED(erfcx_positive), HS_LISTED(ndtri), HS_LISTED(exponential),
    {NULL, NULL},
};
