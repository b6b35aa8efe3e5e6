/* The loops of hs_loops, in plain C that compilers vectorise. Included once for each instruction
 * set, with HS_SET, HS_NAME, HS_TARGET and HS_FMA defined.
 *
 * States are held as doubles here, so that they share lanes with the times they belong to. */
#include "vector_maths.h"

#define HS_LOOP(type, name) static HS_TARGET type HS_NAME(name)
#define HS_EACH(i, n) for (ptrdiff_t i = 0; i < (n); i++)

HS_LOOP(void, exp)(double *x, ptrdiff_t n) { HS_EACH(i, n) x[i] = HS_NAME(exp_one)(x[i]); }
HS_LOOP(void, expm1)(double *x, ptrdiff_t n) { HS_EACH(i, n) x[i] = HS_NAME(expm1_one)(x[i]); }
HS_LOOP(void, log)(double *x, ptrdiff_t n) { HS_EACH(i, n) x[i] = HS_NAME(log_one)(x[i]); }
HS_LOOP(void, log1p)(double *x, ptrdiff_t n) { HS_EACH(i, n) x[i] = HS_NAME(log1p_one)(x[i]); }

/* log, for numbers known to be positive, finite and normal. */
HS_LOOP(void, log_positive)(double *x, ptrdiff_t n) {
    HS_EACH(i, n) x[i] = HS_NAME(log_normal)(x[i], 0.0);
}

HS_LOOP(void, path_keys)(uint64_t *__restrict keys, const uint64_t *__restrict labels,
                         uint64_t draw_key, ptrdiff_t n) {
    HS_EACH(i, n) keys[i] = hs_mix(draw_key + labels[i]);
}

/* Unit exponentials, -log U, where U is an odd multiple of 2^-53 and so never 0 or 1. */
HS_LOOP(void, exponentials)(double *__restrict out, const uint64_t *__restrict keys,
                            uint64_t stream, ptrdiff_t n) {
    HS_EACH(i, n) {
        uint64_t fraction = hs_mix(keys[i] + stream) >> 12;
        out[i] = hs_double(fraction | UINT64_C(0x3FF0000000000000)) - 0.99999999999999988898;
    }
    HS_EACH(i, n) out[i] = -HS_NAME(log_normal)(out[i], 0.0);
}

HS_LOOP(void, fill)(double *x, double value, ptrdiff_t n) { HS_EACH(i, n) x[i] = value; }

/* x = a x + c */
HS_LOOP(void, affine)(double *x, double a, double c, ptrdiff_t n) {
    HS_EACH(i, n) x[i] = HS_FMA(a, x[i], c);
}

/* x = a x + b y + c */
HS_LOOP(void, combine)(double *__restrict x, double a, const double *__restrict y, double b,
                       double c, ptrdiff_t n) {
    HS_EACH(i, n) x[i] = HS_FMA(a, x[i], HS_FMA(b, y[i], c));
}

HS_LOOP(void, multiply)(double *__restrict x, const double *__restrict y, ptrdiff_t n) {
    HS_EACH(i, n) x[i] *= y[i];
}

HS_LOOP(void, divide)(double *__restrict out, const double *__restrict x, double by, ptrdiff_t n) {
    HS_EACH(i, n) out[i] = x[i] / by;
}

HS_LOOP(void, clamp)(double *__restrict x, const double *low, const double *high, ptrdiff_t n) {
    HS_EACH(i, n) x[i] = hs_at_most(hs_at_least(x[i], low[i]), high[i]);
}

/* Enter one more contender, who takes the lead only if ahead when its time is multiplied by the
 * handicap. So a tie, even one that rounding has broken, leaves the earlier one in the lead. */
HS_LOOP(void, race)(double *__restrict best, double *__restrict winner,
                    const double *__restrict time, double contender, double handicap,
                    ptrdiff_t n) {
    HS_EACH(i, n) {
        /* Contenders come in rising order. Written as selects, this becomes a slow masked store. */
        double claim = time[i] * handicap < best[i] ? contender : -1.0;
        winner[i] = hs_at_least(winner[i], claim);
        best[i] = hs_at_most(best[i], time[i]);
    }
}

/* Join the results of two races. A tie goes to the contender with the lower number. */
HS_LOOP(void, merge)(double *__restrict best, double *__restrict winner,
                     const double *__restrict time, const double *__restrict other, ptrdiff_t n) {
    HS_EACH(i, n) {
        double first = hs_at_most(best[i], time[i]), mine = winner[i], theirs = other[i];
        mine = best[i] == first ? mine : (double)INFINITY;
        theirs = time[i] == first ? theirs : (double)INFINITY;
        winner[i] = hs_at_most(mine, theirs);
        best[i] = first;
    }
}

/* End stays at each path's age limit, which is won by `aged`, and at the horizon, won by -1.
 * A move at that very time still happens. Return whether any stay has no end. */
HS_LOOP(int, settle)(double *__restrict stop, double *__restrict winner,
                     const double *__restrict start, const double *__restrict limit,
                     double horizon, double aged, ptrdiff_t n) {
    uint64_t endless = 0;
    double beyond = horizon * (1.0 + HS_SAME_TIME);
    HS_EACH(i, n) {
        double time = hs_at_least(stop[i], start[i]), won = winner[i];
        won = hs_at_least(won, time > limit[i] * (1.0 + HS_SAME_TIME) ? aged : -1.0);
        time = hs_at_most(time, limit[i]);
        winner[i] = hs_at_most(won, time > beyond ? -1.0 : aged);
        time = hs_at_most(time, horizon);
        stop[i] = time;
        endless |= hs_bits(time - time);
    }
    return endless != 0;
}

/* Add the integral of factor * exp(-rate * (u - from)) over the part of [from, to] before t. */
HS_LOOP(void, annuity)(double *__restrict total, const double *__restrict t, double from, double to,
                       double rate, double factor, ptrdiff_t n) {
    if (fabs(rate) < 1e-100) {
        HS_EACH(i, n) total[i] += factor * (hs_at_most(hs_at_least(t[i], from), to) - from);
        return;
    }
    double scale = -factor / rate;
    HS_EACH(i, n) {
        double elapsed = hs_at_most(hs_at_least(t[i], from), to) - from;
        total[i] = HS_FMA(scale, HS_NAME(expm1_one)(-rate * elapsed), total[i]);
    }
}

#define HS_SUM(term)                                                        \
    double lanes[HS_LANES] = {0.0}, total = 0.0;                            \
    ptrdiff_t whole = n - n % HS_LANES;                                     \
    for (ptrdiff_t first = 0; first < whole; first += HS_LANES) {           \
        HS_KEEP_LOOP HS_EACH(lane, HS_LANES) {                              \
            ptrdiff_t i = first + lane;                                     \
            lanes[lane] += (term);                                          \
        }                                                                   \
    }                                                                       \
    for (ptrdiff_t i = whole; i < n; i++) total += (term);                  \
    HS_EACH(lane, HS_LANES) total += lanes[lane];                           \
    return total

/* The sum of weight * (high - low). */
HS_LOOP(double, sum_gaps)(const double *weight, const double *high, const double *low,
                          ptrdiff_t n) {
    HS_SUM(weight[i] * (high[i] - low[i]));
}

/* The sum of the weights whose label is the one wanted. */
HS_LOOP(double, sum_where)(const double *weight, const double *label, double wanted, ptrdiff_t n) {
    HS_SUM(weight[i] * (label[i] == wanted ? 1.0 : 0.0));
}

/* out = 1 where a stay covers the time, else 0. A stay cut by the horizon includes its end. */
HS_LOOP(void, present)(double *__restrict out, const double *start, const double *stop,
                       const double *winner, double time, ptrdiff_t n) {
    HS_EACH(i, n) {
        double open = winner[i] < 0.0 ? 1.0 : 0.0;
        double before_end = time < stop[i] ? 1.0 : open;
        out[i] = start[i] <= time ? before_end : 0.0;
    }
}

/* The cell of an even grid that holds each time, from 0 to last. */
HS_LOOP(void, cells)(int32_t *__restrict out, const double *__restrict t, double scale,
                     double shift, double last, ptrdiff_t n) {
    HS_EACH(i, n) {
        double cell = HS_FMA(t[i], scale, shift);
        out[i] = (int32_t)hs_at_most(cell > 0.0 ? cell : 0.0, last);
    }
}

#define HS_BLOCK 64

/* Replace each y by the x at which a piecewise cubic first reaches it. The first and last
 * stretches are straight lines without end. Newton's method, kept inside a shrinking bracket. */
HS_LOOP(void, invert_cubics)(double *y, const hs_stretch *stretches, ptrdiff_t count, ptrdiff_t n) {
    for (ptrdiff_t first = 0; first < n; first += HS_BLOCK) {
        ptrdiff_t m = n - first < HS_BLOCK ? n - first : HS_BLOCK;
        double *target = y + first, u[HS_BLOCK], low[HS_BLOCK], high[HS_BLOCK], base[HS_BLOCK];
        double c0[HS_BLOCK], c1[HS_BLOCK], c2[HS_BLOCK], c3[HS_BLOCK];
        int64_t which[HS_BLOCK] = {0};
        for (ptrdiff_t k = 1; k < count; k++) {
            double level = stretches[k].level;
            HS_EACH(i, m) which[i] += target[i] > level;
        }
        ptrdiff_t curved = 0, place[HS_BLOCK];
        HS_EACH(i, m) { /* Answer by the chord, and pack those that need more. */
            const hs_stretch *s = stretches + which[i];
            double gap = s->c[0] - target[i], guess = -gap * s->inverse;
            c0[curved] = gap, c1[curved] = s->c[1], c2[curved] = s->c[2], c3[curved] = s->c[3];
            u[curved] = guess, low[curved] = 0.0, high[curved] = s->width;
            base[curved] = s->origin, place[curved] = i;
            target[i] = s->origin + guess;
            curved += (which[i] > 0) & (which[i] < count - 1);
        }
        for (int round = 0; round < 100; round++) {
            int64_t moving = 0;
            HS_EACH(i, curved) {
                double x = u[i];
                double miss = HS_FMA(x, HS_FMA(x, HS_FMA(x, c3[i], c2[i]), c1[i]), c0[i]);
                double slope = HS_FMA(x, HS_FMA(x, 3.0 * c3[i], 2.0 * c2[i]), c1[i]);
                double below = hs_at_least(low[i], miss < 0.0 ? x : 0.0);
                double above = hs_at_most(high[i], miss > 0.0 ? x : (double)INFINITY);
                double next = x - miss / slope, middle = 0.5 * (below + above);
                next = next >= below ? next : middle;
                next = next <= above ? next : middle;
                moving += fabs(next - x) > 1e-9;
                u[i] = next, low[i] = below, high[i] = above;
            }
            if (!moving) break;
        }
        HS_EACH(i, curved) target[place[i]] = base[i] + u[i];
    }
}

static const hs_loops HS_NAME(table) = {
    HS_SET,             HS_NAME(exp),          HS_NAME(expm1),        HS_NAME(log),
    HS_NAME(log1p),     HS_NAME(path_keys),    HS_NAME(exponentials), HS_NAME(log_positive),
    HS_NAME(fill),      HS_NAME(affine),       HS_NAME(combine),      HS_NAME(multiply),
    HS_NAME(clamp),     HS_NAME(race),         HS_NAME(merge),        HS_NAME(settle),
    HS_NAME(annuity),   HS_NAME(sum_gaps),     HS_NAME(sum_where),    HS_NAME(present),
    HS_NAME(cells),     HS_NAME(invert_cubics), HS_NAME(divide),
};

#undef HS_SET
#undef HS_NAME
#undef HS_TARGET
#undef HS_FMA
