/* The optimal law is u = gain (f - g + d) + side. From a broadcast stamped s, the agent learns
 *
 *     d(s) = (x(s) - f(s)) - weight (average x(s) - average f(s))
 *
 * and d then drifts with the plant. h2coord's laws/predictor/plain.py and plain_mixed.py explain each step, with the
 * same names.
 */

#if H2COORD_SPARE_ROUNDS < 1
#error "H2COORD_SPARE_ROUNDS must be at least 1."
#endif

#define REPORT_FIELDS(report) {(report).x, (report).f}

static void subtract(real *difference, const real *left, const real *right, int size)
{
    for (int i = 0; i < size; i++)
        difference[i] = left[i] - right[i];
}

/* x <- A^ticks x */
static void drift(const h2coord_constants *plant, real *x, int32_t ticks)
{
    for (int32_t tick = 0; tick < ticks; tick++)
        step(plant, x, NULL);
}

#if H2COORD_HAS_CENTRE
/* y <- A y + Bu v for the centre, where a null v is zero. */
static void step_centre(const h2coord_law_constants *design, real *y, const real *v)
{
    real next[H2COORD_ALL_STATES] = {0};
    add_product(next, design->centre_A, y, H2COORD_ALL_STATES, H2COORD_ALL_STATES);
    if (v)
        add_product(next, design->centre_Bu, v, H2COORD_ALL_STATES, H2COORD_ALL_INPUTS);
    copy(y, next, H2COORD_ALL_STATES);
}

/* Add the agent's share of the input v that the averages are given, and move the centre on. */
static void add_centre_input(const h2coord_law_constants *design, h2coord_law_state *law)
{
    real y[H2COORD_ALL_STATES];
    real v[H2COORD_ALL_INPUTS] = {0};
    for (int i = 0; i < H2COORD_ALL_STATES; i++)
        y[i] = law->phi[i] + law->d_bar[i];
    add_product(v, design->centre_gain, y, H2COORD_ALL_INPUTS, H2COORD_ALL_STATES);
    step_centre(design, law->phi, v);
    step_centre(design, law->d_bar, NULL);
    for (int input = 0; input < H2COORD_INPUTS; input++)
        law->side[input] += design->weight * v[design->first_input + input];
}
#endif

#if H2COORD_HAS_PENALTY
/* Move a piece of private news on by a tick, and give the input that answers it. */
static void step_piece(const h2coord_constants *plant, real *piece, int32_t ticks_to_go, real *answer)
{
    const real *gain = plant->law.private_gains + ticks_to_go * H2COORD_INPUTS * plant->states;
    for (int input = 0; input < H2COORD_INPUTS; input++)
        answer[input] = dot(gain + input * plant->states, piece, plant->states);
    step(plant, piece, answer);
}

static void collect_news(const h2coord_constants *plant, h2coord_law_state *law, const real *x)
{
    for (int i = 0; i < plant->states; i++) {
        real noise_response = x[i] - law->f[i];
        law->pieces[0][i] += noise_response - law->expected[i];
        law->expected[i] = noise_response;
    }
    step(plant, law->expected, NULL);
}

/* On a stamp, add to r where this stamp's piece will be once the others know of it. */
static void foresee_news(const h2coord_constants *plant, h2coord_law_state *law)
{
    real piece[H2COORD_STATES];
    real answer[H2COORD_INPUTS];
    copy(piece, law->pieces[0], plant->states);
    for (int32_t ticks_to_go = H2COORD_DELAY; ticks_to_go > 0; ticks_to_go--)
        step_piece(plant, piece, ticks_to_go, answer);
    drift(plant, law->r, H2COORD_PERIOD);
    for (int i = 0; i < plant->states; i++)
        law->r[i] += piece[i];
}

/* Add the answers to the pieces that are still private. */
static void add_private_input(const h2coord_constants *plant, h2coord_law_state *law, int64_t tick)
{
    int32_t ticks_to_stamp = (int32_t)((H2COORD_PERIOD - tick % H2COORD_PERIOD) % H2COORD_PERIOD);
    int32_t ticks_to_go = ticks_to_stamp + H2COORD_DELAY;
    for (int piece = 0; piece < H2COORD_PIECES && ticks_to_go > 0; piece++) {
        real answer[H2COORD_INPUTS];
        step_piece(plant, law->pieces[piece], ticks_to_go, answer);
        for (int input = 0; input < H2COORD_INPUTS; input++)
            law->side[input] += answer[input];
        ticks_to_go -= H2COORD_PERIOD;
    }
    if (ticks_to_stamp == 0) { /* Further news belongs to the next stamp. */
        memmove(law->pieces + 1, law->pieces, sizeof law->pieces - sizeof law->pieces[0]);
        memset(law->pieces[0], 0, sizeof law->pieces[0]);
    }
}
#endif

static h2coord_status law_check(const h2coord_constants *plant, const h2coord_broadcast *broadcast)
{
    bool is_finite = all_finite(broadcast->x, H2COORD_ALL_STATES) && all_finite(broadcast->f, H2COORD_ALL_STATES);
    if (is_finite && broadcast->is_missed)
        is_finite = all_finite(broadcast->missed.x, plant->states) && all_finite(broadcast->missed.f, plant->states);
    return is_finite ? H2COORD_OK : H2COORD_NOT_FINITE;
}

static void law_keep(const h2coord_constants *plant, h2coord_law_round *kept, const h2coord_broadcast *broadcast)
{
    subtract(kept->average, broadcast->x, broadcast->f, H2COORD_ALL_STATES);
    if (broadcast->is_missed) {
        subtract(kept->own, broadcast->missed.x, broadcast->missed.f, plant->states);
        kept->is_acknowledged = true;
    }
}

static bool is_worth_sending(const h2coord_constants *plant, const real *own, const real *known)
{
    real news[H2COORD_STATES] = {0};
    real weighted[H2COORD_STATES] = {0};
    subtract(news, own, known, plant->states);
    add_product(weighted, plant->law.worth, news, plant->states, plant->states);
    return dot(news, weighted, plant->states) > plant->law.trigger;
}

static bool law_observe(h2coord_controller *controller, h2coord_law_round *kept, h2coord_report *report)
{
    const h2coord_constants *plant = controller->constants;
    h2coord_law_state *law = &controller->law;
#if H2COORD_HAS_PENALTY
    collect_news(plant, law, controller->estimate);
#endif
    if (!kept)
        return false;

    copy(report->x, controller->estimate, plant->states);
#if H2COORD_HAS_PENALTY
    foresee_news(plant, law);
    subtract(report->f, report->x, law->r, plant->states); /* So that the report's x - f is r. */
#else
    copy(report->f, law->f, plant->states);
#endif
    real own[H2COORD_STATES] = {0};
    subtract(own, report->x, report->f, plant->states);
    if (!kept->is_acknowledged) /* The broadcast came first if this device's clock is a little behind. */
        copy(kept->own, own, plant->states);
    if (plant->law.worth && !is_worth_sending(plant, own, law->known))
        return false;
    copy(law->known, own, plant->states);
    law->last_sent = controller->tick;
    return true;
}

static void law_use(h2coord_controller *controller, const h2coord_law_round *kept, int32_t age)
{
    const h2coord_constants *plant = controller->constants;
    h2coord_law_state *law = &controller->law;
    /* With a penalty, a report is already for the end of the delay. */
    int32_t ticks_to_drift = H2COORD_HAS_PENALTY ? age - H2COORD_DELAY : age;
    const real *average = kept->average;
#if H2COORD_HAS_CENTRE
    copy(law->d_bar, kept->average, H2COORD_ALL_STATES);
    for (int32_t tick = 0; tick < ticks_to_drift; tick++)
        step_centre(&plant->law, law->d_bar, NULL);
    average += plant->law.first_state;
#endif
    for (int i = 0; i < plant->states; i++)
        law->d[i] = kept->own[i] - plant->law.weight * average[i];
    drift(plant, law->d, ticks_to_drift);

    /* If the last report was lost, its news is news again. */
    if (plant->law.worth && controller->stamp >= law->last_sent) {
        copy(law->known, kept->own, plant->states);
        drift(plant, law->known, age);
    }
}

static void law_want(h2coord_controller *controller, const real *share, real *u)
{
    const h2coord_constants *plant = controller->constants;
    h2coord_law_state *law = &controller->law;
    copy(law->side, share, H2COORD_INPUTS);
#if H2COORD_HAS_CENTRE
    add_centre_input(&plant->law, law);
#endif
#if H2COORD_HAS_PENALTY
    add_private_input(plant, law, controller->tick);
#endif
    if (is_control_instant(controller->tick)) {
        real deviation[H2COORD_STATES] = {0};
        for (int i = 0; i < plant->states; i++)
            deviation[i] = law->f[i] - law->g[i] + law->d[i];
        for (int input = 0; input < H2COORD_INPUTS; input++)
            law->held[input] = dot(plant->law.gain + input * plant->states, deviation, plant->states);
    }
    for (int input = 0; input < H2COORD_INPUTS; input++)
        u[input] = law->held[input] + law->side[input];
}

static void law_applied(h2coord_controller *controller, const real *u)
{
    const h2coord_constants *plant = controller->constants;
    h2coord_law_state *law = &controller->law;
    step(plant, law->f, u);
    step(plant, law->g, law->side);
    step(plant, law->d, NULL);
    if (plant->law.worth)
        step(plant, law->known, NULL);
}
