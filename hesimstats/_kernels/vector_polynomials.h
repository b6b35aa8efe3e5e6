/* Piecewise polynomials: fitted to integrands, read, and inverted. Included once for each
 * instruction set. Lanes are taken a block at a time, so that their working stays in the cache. */

#define HS_BLOCK 32

#define HS_HALVINGS 5
/* After a step of Newton's method this small, the error is about its square. */
#define HS_LAST_STEP 3e-8

/* Each lane's bracket around its root, its guess, and the size of its last step. */
typedef struct {
    double low[HS_BLOCK], high[HS_BLOCK], at[HS_BLOCK], step[HS_BLOCK];
} HS_NAME(search);

/* Start the search for the root of miss(x), which rises, between 0 and `high`. A few halvings, in
 * which `high` is the bracket's width, and then a chord leave Newton's method two or three steps. */
#define HS_START_SEARCH(s, m, miss)                                                       \
    HS_EACH(i, m) s.low[i] = 0.0;                                                         \
    HS_KEEP_LOOP HS_EACH(round, HS_HALVINGS) HS_EACH(i, m) {                              \
        double low = s.low[i], half = 0.5 * s.high[i];                                    \
        s.low[i] = low + hs_only_if(miss(low + half) < 0.0, half), s.high[i] = half;      \
    }                                                                                     \
    HS_EACH(i, m) {                                                                       \
        double low = s.low[i], width = s.high[i];                                         \
        double below = miss(low), share = below / (below - miss(low + width));            \
        s.at[i] = HS_FMA(hs_at_most(hs_only_if(share > 0.0, share), 1.0), width, low);    \
        s.high[i] = low + width, s.step[i] = 1.0;                                         \
    }

/* One step of Newton's method, kept inside a shrinking bracket. Return whether to go on.
 * A lane whose last step was small stays put, so its bits do not depend on its neighbours. */
HS_INLINE HS_TARGET int64_t HS_NAME(newton_step)(HS_NAME(search) *s, ptrdiff_t i, double miss,
                                                 double slope) {
    double x = s->at[i];
    double below = hs_at_least(s->low[i], miss < 0.0 ? x : 0.0);
    double above = hs_at_most(s->high[i], miss > 0.0 ? x : (double)INFINITY);
    double newton = x - miss / slope, middle = 0.5 * (below + above);
    double next = newton >= below ? newton : middle;
    next = next <= above ? next : middle;
    next = s->step[i] > HS_LAST_STEP ? next : x;
    /* A halving leaves an error as large as itself, so it has to be far smaller. */
    double step = fabs(next - x) * (next == newton ? 1.0 : 1e3);
    s->at[i] = next, s->low[i] = below, s->high[i] = above, s->step[i] = step;
    return step > HS_LAST_STEP;
}

/* Replace the y at some places, each on a curved stretch, by its root. */
HS_INLINE HS_TARGET void HS_NAME(cubic_roots)(double *y, const int32_t *place, const double *target,
                                              const hs_stretch *stretches, ptrdiff_t count,
                                              ptrdiff_t m) {
    double c0[HS_BLOCK], c1[HS_BLOCK], c2[HS_BLOCK], c3[HS_BLOCK], origin[HS_BLOCK];
    int64_t which[HS_BLOCK];
    HS_NAME(search) s;
    HS_EACH(i, m) which[i] = 1;
    for (ptrdiff_t k = 2; k < count - 1; k++) {
        double level = stretches[k].level;
        HS_EACH(i, m) which[i] += target[i] > level;
    }
    HS_EACH(i, m) {
        const hs_stretch *on = stretches + which[i];
        c0[i] = on->c[0], c1[i] = on->c[1], c2[i] = on->c[2], c3[i] = on->c[3];
        origin[i] = on->origin, s.high[i] = on->width;
    }
#define HS_CUBIC(x) HS_FMA((x), HS_FMA((x), HS_FMA((x), c3[i], c2[i]), c1[i]), c0[i])
    HS_EACH(i, m) c0[i] -= target[i];
    HS_START_SEARCH(s, m, HS_CUBIC)
    for (int64_t round = 0, moving = 1; moving && round < 100; round++) {
        moving = 0;
        HS_EACH(i, m) {
            double x = s.at[i], slope = HS_FMA(x, HS_FMA(x, 3.0 * c3[i], 2.0 * c2[i]), c1[i]);
            moving += HS_NAME(newton_step)(&s, i, HS_CUBIC(x), slope);
        }
    }
#undef HS_CUBIC
    HS_EACH(i, m) y[place[i]] = origin[i] + s.at[i];
}

/* Replace each y by the x at which a piecewise cubic first reaches it. The first and last
 * stretches are straight lines without end, and often have most of the lanes. */
HS_LOOP(void, invert_cubics)(double *y, const hs_stretch *stretches, ptrdiff_t count, ptrdiff_t n) {
    const hs_stretch first = stretches[0], last = stretches[count - 1];
    const double bend = stretches[1].level;
    for (; n > 0; y += 32 * HS_BLOCK, n -= 32 * HS_BLOCK) {
        ptrdiff_t m = n < 32 * HS_BLOCK ? n : 32 * HS_BLOCK, curved = 0;
        double target[32 * HS_BLOCK];
        int32_t place[32 * HS_BLOCK];
        HS_EACH(i, m) {
            target[curved] = y[i], place[curved] = (int32_t)i;
            curved += (y[i] > bend) & !(y[i] > last.level);
        }
        HS_EACH(i, m) {
            double early = HS_FMA(y[i] - first.c[0], first.inverse, first.origin);
            double late = HS_FMA(y[i] - last.c[0], last.inverse, last.origin);
            y[i] = y[i] > bend ? late : early;
        }
        for (ptrdiff_t k = 0; k < curved; k += HS_BLOCK) {
            ptrdiff_t some = curved - k < HS_BLOCK ? curved - k : HS_BLOCK;
            HS_NAME(cubic_roots)(y, place + k, target + k, stretches, count, some);
        }
    }
}

HS_INLINE HS_TARGET double HS_NAME(node_of)(double left, double right, double node) {
    return left + 0.5 * (right - left) * node;
}

/* The time of one node in each panel. */
HS_LOOP(void, panel_nodes)(double *__restrict out, const double *left, const double *right,
                           double node, int graded, ptrdiff_t n) {
    HS_EACH(i, n) out[i] = HS_NAME(node_of)(left[i], right[i], node);
    if (graded) HS_EACH(i, n) out[i] = (out[i] * out[i]) * (out[i] * out[i]);
}

/* Apply some rows of the rule to a block's values[node * stride + lane]. */
HS_INLINE HS_TARGET void HS_NAME(apply_rule)(double sums[][HS_BLOCK], int first, int rows,
                                             const double *values, ptrdiff_t stride,
                                             const double *left, const double *right,
                                             const hs_rule *rule, ptrdiff_t m) {
    double weighed[HS_POINTS][HS_BLOCK], lowest = rule->lowest;
    int graded = rule->graded;
    HS_KEEP_LOOP HS_EACH(k, HS_POINTS) {
        double node = rule->nodes[k];
        HS_EACH(i, m) {
            double s = HS_NAME(node_of)(left[i], right[i], node), width = right[i] - left[i];
            /* 1e30 a year is far beyond certain death, and safe from overflow. Only a pole at
               time 0 may pass it and still have a small integral. */
            double highest = graded && s < 1e-6 ? 1e290 : 1e30;
            double value = hs_at_most(hs_at_least(values[k * stride + i], lowest), highest);
            weighed[k][i] = value * (graded ? 2.0 * width * s * s * s : 0.5 * width);
        }
    }
    HS_KEEP_LOOP HS_EACH(row, rows) {
        const double *weights = rule->weights[first + row];
        HS_LANEWISE HS_EACH(i, m) {
            double total = 0.0;
            HS_EACH(k, HS_POINTS) total = HS_FMA(weights[k], weighed[k][i], total);
            sums[row][i] = total;
        }
    }
}

/* The integral over each panel, and the size of its two highest Chebyshev terms. */
HS_LOOP(void, panel_sums)(double *integral, double *error, const double *values, ptrdiff_t stride,
                          const double *left, const double *right, const hs_rule *rule,
                          ptrdiff_t n) {
    for (ptrdiff_t first = 0; first < n; first += HS_BLOCK) {
        ptrdiff_t m = n - first < HS_BLOCK ? n - first : HS_BLOCK;
        double sums[3][HS_BLOCK];
        /* A table is laid a panel at a time, and loops of one round are best compiled as such. */
        if (n == 1) HS_NAME(apply_rule)(sums, 0, 3, values, stride, left, right, rule, 1);
        else HS_NAME(apply_rule)(sums, 0, 3, values + first, stride, left + first, right + first, rule, m);
        HS_EACH(i, m) {
            integral[first + i] = sums[2][i];
            error[first + i] = fabs(sums[0][i]) + fabs(sums[1][i]);
        }
    }
}

/* Replace the integrand's values, which c holds at first, by the polynomial. */
HS_LOOP(void, panel_polynomials)(hs_panel *panels, const hs_rule *rule, ptrdiff_t n) {
    for (ptrdiff_t first = 0; first < n; first += HS_BLOCK) {
        ptrdiff_t m = n - first < HS_BLOCK ? n - first : HS_BLOCK;
        double values[HS_POINTS][HS_BLOCK], c[HS_POINTS][HS_BLOCK], left[HS_BLOCK], right[HS_BLOCK];
        hs_panel *some = panels + first;
        HS_EACH(i, m) {
            left[i] = some[i].left, right[i] = some[i].right;
            HS_EACH(k, HS_POINTS) values[k][i] = some[i].c[k];
        }
        HS_NAME(apply_rule)(c, 3, HS_POINTS, values[0], HS_BLOCK, left, right, rule, m);
        HS_EACH(i, m) HS_EACH(k, HS_POINTS) some[i].c[k] = c[k][i];
        HS_EACH(i, m) some[i].pace = 2.0 / (right[i] - left[i]);
    }
}

HS_INLINE HS_TARGET double HS_NAME(running_at)(const hs_panel *panel, double s) {
    double gone = (s - panel->left) * panel->pace, x = gone - 1.0, square = x * x;
    double even = panel->c[HS_POINTS - 2], odd = panel->c[HS_POINTS - 1];
    for (int k = HS_POINTS - 4; k >= 0; k -= 2) { /* Two short chains run side by side. */
        even = HS_FMA(even, square, panel->c[k]);
        odd = HS_FMA(odd, square, panel->c[k + 1]);
    }
    return HS_FMA(gone, HS_FMA(x, odd, even), panel->before);
}

/* Replace each position, inside the panel that `which` names, by the running integral there. */
HS_LOOP(void, panel_values)(double *s, const hs_panel *panels, const int32_t *which, ptrdiff_t n) {
    HS_EACH(i, n) s[i] = HS_NAME(running_at)(panels + which[i], s[i]);
}

/* The same, for any positions in a table of some panels, beyond which the integral is `total`. */
HS_LOOP(void, table_values)(double *s, const hs_panel *panels, ptrdiff_t count, double total,
                            ptrdiff_t n) {
    for (ptrdiff_t first = 0; first < n; first += HS_BLOCK) {
        ptrdiff_t m = n - first < HS_BLOCK ? n - first : HS_BLOCK, span = count + 1;
        double tail[HS_BLOCK];
        const double *x = m < HS_BLOCK ? tail : s + first;
        int64_t past[HS_BLOCK];
        if (m < HS_BLOCK) HS_EACH(i, HS_BLOCK) tail[i] = i < m ? s[first + i] : 0.0;
        if (count > 0 && count <= 48) { /* Comparing with every panel is then the quicker. */
            HS_EACH(i, HS_BLOCK) past[i] = panels[0].right <= x[i];
            HS_KEEP_LOOP for (ptrdiff_t k = 1; k < count; k++) {
                double right = panels[k].right;
                HS_EACH(i, HS_BLOCK) past[i] += right <= x[i];
            }
        } else for (memset(past, 0, sizeof past); span > 1; span -= span / 2) {
            HS_EACH(i, m) past[i] += span / 2 * (panels[past[i] + span / 2 - 1].right <= x[i]);
        }
        HS_EACH(i, m) {
            const hs_panel *panel = panels + past[i];
            if (past[i] == count) s[first + i] = x[i] == x[i] ? total : x[i];
            else if (x[i] <= panel->left) s[first + i] = panel->before;
            else s[first + i] = HS_NAME(running_at)(panel, x[i]);
        }
    }
}

/* By how much a lane's polynomial is above its target. */
HS_INLINE HS_TARGET double HS_NAME(panel_miss)(double c[][HS_BLOCK], ptrdiff_t i, double gone,
                                               double target) {
    double x = gone - 1.0, square = x * x, even = c[HS_POINTS - 2][i], odd = c[HS_POINTS - 1][i];
    HS_UNROLLED for (int k = HS_POINTS - 4; k >= 0; k -= 2) {
        even = HS_FMA(even, square, c[k][i]);
        odd = HS_FMA(odd, square, c[k + 1][i]);
    }
    return HS_FMA(gone, HS_FMA(x, odd, even), -target);
}

/* The reverse: replace each value of the running integral by its position. */
HS_LOOP(void, panel_roots)(double *y, const hs_panel *panels, const int32_t *which, ptrdiff_t n) {
    for (ptrdiff_t first = 0; first < n; first += HS_BLOCK) {
        ptrdiff_t m = n - first < HS_BLOCK ? n - first : HS_BLOCK;
        double c[HS_POINTS][HS_BLOCK], target[HS_BLOCK];
        HS_NAME(search) s;
        HS_EACH(i, m) {
            const hs_panel *panel = panels + which[first + i];
            HS_UNROLLED HS_EACH(k, HS_POINTS) c[k][i] = panel->c[k];
            target[i] = y[first + i] - panel->before;
        }
#define HS_PANEL(gone) HS_NAME(panel_miss)(c, i, gone, target[i])
        HS_EACH(i, m) s.high[i] = 2.0;
        HS_START_SEARCH(s, m, HS_PANEL)
#undef HS_PANEL
        for (int64_t round = 0, moving = 1; moving && round < 100; round++) {
            moving = 0;
            HS_EACH(i, m) {
                double gone = s.at[i], x = gone - 1.0, value = c[HS_POINTS - 1][i], slope = 0.0;
                HS_UNROLLED for (int k = HS_POINTS - 2; k >= 0; k--) {
                    slope = HS_FMA(slope, x, value);
                    value = HS_FMA(value, x, c[k][i]);
                }
                double miss = HS_FMA(gone, value, -target[i]);
                moving += HS_NAME(newton_step)(&s, i, miss, HS_FMA(gone, slope, value));
            }
        }
        HS_EACH(i, m) {
            const hs_panel *panel = panels + which[first + i];
            y[first + i] = HS_NAME(node_of)(panel->left, panel->right, s.at[i]);
        }
    }
}

/* The sum of HS_POINTS panels of one stretch of time, each times its weight. */
HS_INLINE HS_TARGET void HS_NAME(mixed)(hs_panel *out, const hs_panel *panels, const double *w) {
    /* before, integral and c lie side by side. */
    const size_t first = offsetof(hs_panel, before), stride = sizeof(hs_panel) / sizeof(double);
    const double *parts = (const double *)((const char *)panels + first);
    double *sums = (double *)((char *)out + first);
    HS_LANEWISE HS_KEEP_LOOP HS_EACH(k, HS_POINTS + 2) {
        double total = w[0] * parts[k];
        HS_UNROLLED for (int j = 1; j < HS_POINTS; j++) {
            total = HS_FMA(w[j], parts[j * stride + k], total);
        }
        sums[k] = total;
    }
    out->left = panels->left, out->right = panels->right, out->pace = panels->pace;
}

HS_LOOP(void, panel_mix)(hs_panel *out, const hs_panel *panels, const double *weights) {
    HS_NAME(mixed)(out, panels, weights);
}

/* Each lane's panel, from the one for each power of its x in the stretch that `which` names. */
HS_LOOP(void, panel_blends)(hs_panel *out, const hs_panel *panels, const int32_t *which,
                            const double *x, ptrdiff_t n) {
    HS_EACH(i, n) {
        double powers[HS_POINTS] = {1.0, x[i]};
        HS_UNROLLED for (int j = 2; j < HS_POINTS; j++) {
            powers[j] = powers[j / 2] * powers[j - j / 2];
        }
        HS_NAME(mixed)(out + i, panels + which[i] * HS_POINTS, powers);
    }
}
