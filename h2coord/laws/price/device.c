/* The price law is u = gain c + slope price, where c is the predicted state. On a newer broadcast, c restarts from the
 * state of that stamp, moved on by the inputs that were applied since. An agent that has no price is idle. h2coord's
 * laws/price/follower.py and agents.py are the same law in Python.
 */

#define REPORT_FIELDS(report) {(report).x}

static real *input_on(h2coord_law_state *law, int64_t tick)
{
    return law->inputs[tick % (H2COORD_MEMORY + 1)];
}

static h2coord_status law_check(const h2coord_constants *plant, const h2coord_broadcast *broadcast)
{
    if (!all_finite(broadcast->prices, H2COORD_PLAN * H2COORD_INPUTS))
        return H2COORD_NOT_FINITE;
    if (!broadcast->is_missed)
        return H2COORD_OK;
    if (broadcast->missed.standing < H2COORD_HEARD || broadcast->missed.standing > H2COORD_GONE)
        return H2COORD_BAD_MESSAGE;
    return all_finite(broadcast->missed.x, plant->states) ? H2COORD_OK : H2COORD_NOT_FINITE;
}

static void law_keep(const h2coord_constants *plant, h2coord_law_round *kept, const h2coord_broadcast *broadcast)
{
    (void)plant;
    kept->broadcast = *broadcast;
}

static bool law_observe(h2coord_controller *controller, h2coord_law_round *kept, h2coord_report *report)
{
    if (!kept)
        return false;
    copy(kept->reported, controller->estimate, controller->constants->states);
    copy(report->x, controller->estimate, controller->constants->states);
    return true;
}

static void law_use(h2coord_controller *controller, const h2coord_law_round *kept, int32_t age)
{
    const h2coord_constants *plant = controller->constants;
    const h2coord_broadcast *broadcast = &kept->broadcast;
    h2coord_law_state *law = &controller->law;
    int standing = broadcast->is_missed ? broadcast->missed.standing : H2COORD_HEARD;

    const real *state = kept->reported;
    int64_t state_tick = broadcast->stamp;
    if (standing != H2COORD_HEARD) {
        /* The twin is past the plan's start if the round waited for a report. Only a wrong clock needs the bounds. */
        int64_t first_planned = broadcast->stamp + H2COORD_DELAY;
        state = broadcast->missed.x;
        state_tick = broadcast->missed.tick < first_planned ? first_planned : broadcast->missed.tick;
    }
    copy(law->predicted, state, plant->states);
    for (int64_t tick = state_tick; tick < controller->tick; tick++)
        step(plant, law->predicted, input_on(law, tick));

    copy(law->prices, broadcast->prices, H2COORD_PLAN * H2COORD_INPUTS);
    law->ticks_left = standing == H2COORD_GONE ? 0 : H2COORD_DELAY + H2COORD_PLAN - age;
}

static void law_want(h2coord_controller *controller, const real *share, real *u)
{
    const h2coord_constants *plant = controller->constants;
    const h2coord_law_state *law = &controller->law;
    (void)share; /* Only the aggregator knows the set-point. */
    for (int input = 0; input < H2COORD_INPUTS; input++) {
        u[input] = 0;
        if (law->ticks_left > 0) {
            real price = law->prices[(H2COORD_PLAN - law->ticks_left) * H2COORD_INPUTS + input];
            real feedback = dot(plant->law.gain + input * plant->states, law->predicted, plant->states);
            u[input] = feedback + plant->law.slope[input] * price;
        }
    }
}

static void law_applied(h2coord_controller *controller, const real *u)
{
    h2coord_law_state *law = &controller->law;
    copy(input_on(law, controller->tick), u, H2COORD_INPUTS);
    if (law->ticks_left > 0) {
        step(controller->constants, law->predicted, u);
        law->ticks_left--;
    }
}
