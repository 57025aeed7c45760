/* One agent's control law, written by `h2coord export`. The header says how to call it.
 *
 * In order, this file holds some arithmetic, the law, the controller that checks the input and keeps the rounds, the
 * constants, and the self-test. The code compares ticks by their differences, so no sum of ticks can overflow.
 */
/* @insert include */

#include <math.h>
#include <string.h>

#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "The limits and the checks need infinity and NaN. Compile this file without -ffast-math."
#endif
#if H2COORD_EARLY_ROUNDS < 1
#error "H2COORD_EARLY_ROUNDS must be at least 1."
#endif

#ifdef H2COORD_AGENT
#if H2COORD_AGENT < 0 || H2COORD_AGENT >= H2COORD_AGENTS
#error "H2COORD_AGENT must be from 0 to H2COORD_AGENTS - 1."
#endif
#define HAS_AGENTS(first, last) ((first) <= H2COORD_AGENT && H2COORD_AGENT <= (last))
#else
#define HAS_AGENTS(first, last) 1
#endif

#define LENGTH(array) (sizeof(array) / sizeof((array)[0]))

typedef h2coord_real real;

/* ---- Arithmetic ---- */

static void copy(real *to, const real *from, int size)
{
    memcpy(to, from, (size_t)size * sizeof(real));
}

static bool all_finite(const real *values, int size)
{
    for (int i = 0; i < size; i++) {
        if (!isfinite(values[i]))
            return false;
    }
    return true;
}

static real clip(real value, real low, real high)
{
    if (value < low)
        value = low;
    return value > high ? high : value;
}

static real dot(const real *left, const real *right, int size)
{
    real sum = 0;
    for (int i = 0; i < size; i++)
        sum += left[i] * right[i];
    return sum;
}

/* sum += matrix vector. The two vectors must not overlap. */
static void add_product(real *sum, const real *matrix, const real *vector, int rows, int columns)
{
    for (int row = 0; row < rows; row++)
        sum[row] += dot(matrix + row * columns, vector, columns);
}

/* x <- A x + Bu u, where a null u is zero. */
static void step(const h2coord_constants *plant, real *x, const real *u)
{
    real next[H2COORD_STATES] = {0};
    add_product(next, plant->A, x, plant->states, plant->states);
    if (u)
        add_product(next, plant->Bu, u, plant->states, H2COORD_INPUTS);
    copy(x, next, plant->states);
}

/* ---- The law ----
 *
 * The controller calls these six functions, and has checked what it passes.
 *
 *     law_check    Is this broadcast well formed?
 *     law_keep     Store a broadcast in its round. That round's own tick may be yet to come.
 *     law_observe  Begin a tick. On a stamp there is a round, and the law may fill in the report and return true.
 *     law_use      Go over to a round's broadcast, which is newer than that in use and is `age` ticks old.
 *     law_want     Give the input before any limits.
 *     law_applied  End the tick, with the input that was applied.
 */

static bool is_control_instant(int64_t tick)
{
    return (tick - H2COORD_DELAY) % H2COORD_CONTROL_STEP == 0;
}

/* @insert law */

/* ---- The controller ---- */

/* These two follow the constants. */
static const h2coord_constants *constants_of(int32_t agent);
static const real *scheduled_total(int64_t tick);

/* The rounds are a ring, so a stamp takes the place of one that is too old to be used. */
static h2coord_round *round_of(h2coord_controller *controller, int64_t stamp)
{
    h2coord_round *slot = &controller->rounds[stamp / H2COORD_PERIOD % H2COORD_ROUNDS];
    if (slot->stamp != stamp) {
        memset(slot, 0, sizeof *slot);
        slot->stamp = stamp;
    }
    return slot;
}

h2coord_status h2coord_init_sized(h2coord_controller *controller, size_t size, int32_t agent, int64_t tick,
                                  const real *x0)
{
    const h2coord_constants *constants = constants_of(agent);
    real start[H2COORD_STATES] = {0}; /* A copy, since x0 may be the controller's own estimate. */
    if (size != sizeof *controller)
        return H2COORD_BAD_BUILD;
    if (!controller || !constants || tick < 0)
        return H2COORD_BAD_ARGUMENT;
    if (x0)
        copy(start, x0, constants->states);
    if (!all_finite(start, constants->states))
        return H2COORD_NOT_FINITE;

    memset(controller, 0, sizeof *controller);
    controller->constants = constants;
    controller->agent = agent;
    controller->tick = tick;
    controller->first_tick = tick;
    controller->stamp = -1;
    controller->newest_due = -1;
    copy(controller->estimate, start, constants->states);
    copy(controller->prediction, start, constants->states);
    return H2COORD_OK;
}

static void estimate_state(h2coord_controller *controller, const real *reading)
{
    const h2coord_constants *plant = controller->constants;
    real x[H2COORD_STATES];
    copy(x, reading && !plant->Cy ? reading : controller->prediction, plant->states);
    if (reading && plant->Cy) {
        real surprise[H2COORD_READINGS] = {0};
        for (int row = 0; row < plant->readings; row++)
            surprise[row] = reading[row] - dot(plant->Cy + row * plant->states, x, plant->states);
        add_product(x, plant->filter_gain, surprise, plant->states, plant->readings);
    }
    copy(controller->estimate, x, plant->states);
}

h2coord_status h2coord_observe(h2coord_controller *controller, const real *reading, h2coord_report *report)
{
    if (!controller || !report)
        return H2COORD_BAD_ARGUMENT;
    if (!controller->constants || controller->has_observed || controller->tick == INT64_MAX)
        return H2COORD_BAD_ORDER;
    if (reading && !all_finite(reading, controller->constants->readings))
        return H2COORD_NOT_FINITE;

    estimate_state(controller, reading);
    controller->has_observed = true;
    memset(report, 0, sizeof *report);
    report->agent = controller->agent;
    report->stamp = controller->tick;
    bool is_stamp = controller->tick % H2COORD_PERIOD == 0;
    if (!law_observe(controller, is_stamp ? &round_of(controller, controller->tick)->law : NULL, report))
        return H2COORD_OK;

    const real *fields[] = REPORT_FIELDS(*report);
    for (size_t field = 0; field < LENGTH(fields); field++) {
        if (!all_finite(fields[field], controller->constants->states))
            return H2COORD_OVERFLOW;
    }
    return H2COORD_SEND;
}

/* The orders hold at once, while the law may have to wait for a control instant. */
static void note_due(h2coord_controller *controller, const h2coord_round *slot)
{
    if (slot->has_broadcast && slot->stamp > controller->newest_due) {
        controller->newest_due = slot->stamp;
        controller->orders = slot->orders;
    }
}

h2coord_status h2coord_receive(h2coord_controller *controller, const h2coord_broadcast *broadcast)
{
    if (!controller || !broadcast)
        return H2COORD_BAD_ARGUMENT;
    if (!controller->constants)
        return H2COORD_BAD_ORDER;
    int64_t stamp = broadcast->stamp;
    if (stamp < 0 || stamp % H2COORD_PERIOD != 0)
        return H2COORD_BAD_MESSAGE;
    h2coord_status status = law_check(controller->constants, broadcast);
    if (status != H2COORD_OK)
        return status;
    if (broadcast->orders.has_total && !all_finite(broadcast->orders.total, H2COORD_INPUTS))
        return H2COORD_NOT_FINITE;
    int64_t age = controller->tick - stamp;
    if (age < -(int64_t)H2COORD_EARLY_ROUNDS * H2COORD_PERIOD)
        return H2COORD_TOO_EARLY;
    if (age > H2COORD_MEMORY || stamp <= controller->stamp)
        return H2COORD_IGNORED;

    h2coord_round *slot = round_of(controller, stamp);
    slot->has_broadcast = true;
    slot->orders = broadcast->orders;
    law_keep(controller->constants, &slot->law, broadcast);
    if (age >= H2COORD_DELAY)
        note_due(controller, slot);
    /* use_newest_broadcast never takes up these, although the orders of one from before the start do count. */
    return stamp < controller->first_tick || stamp < controller->newest_due ? H2COORD_IGNORED : H2COORD_OK;
}

static void use_newest_broadcast(h2coord_controller *controller)
{
    int64_t just_due = controller->tick - H2COORD_DELAY;
    if (just_due >= 0 && just_due % H2COORD_PERIOD == 0)
        note_due(controller, round_of(controller, just_due));
    if (controller->newest_due <= controller->stamp || !is_control_instant(controller->tick))
        return;
    if (controller->newest_due < controller->first_tick) /* The law needs the agent's own report of that stamp. */
        return;
    int64_t age = controller->tick - controller->newest_due;
    if (age > H2COORD_MEMORY) /* It grew too old while it waited for a control instant. */
        return;
    controller->stamp = controller->newest_due;
    law_use(controller, &round_of(controller, controller->stamp)->law, (int32_t)age);
}

/* A state that has a limit is moved by one input alone. */
static int input_that_moves(const real *effects)
{
    int strongest = 0;
    real largest = 0;
    for (int input = 0; input < H2COORD_INPUTS; input++) {
        real size = effects[input] < 0 ? -effects[input] : effects[input];
        if (size > largest) {
            largest = size;
            strongest = input;
        }
    }
    return strongest;
}

/* The lowest and the highest u at the state x. */
static void find_bounds(const h2coord_constants *plant, const real *x, real *low, real *high)
{
    int states = plant->states;
    for (int input = 0; input < H2COORD_INPUTS; input++) {
        real feedback = plant->F_bar ? dot(plant->F_bar + input * states, x, states) : 0;
        low[input] = plant->low ? plant->low[input] - feedback : -INFINITY;
        high[input] = plant->high ? plant->high[input] - feedback : INFINITY;
    }
    if (!plant->state_low)
        return;

    for (int state = 0; state < states; state++) {
        if (!isfinite(plant->state_low[state]) && !isfinite(plant->state_high[state]))
            continue;
        const real *effects = plant->Bu + state * H2COORD_INPUTS;
        int input = input_that_moves(effects);
        real unforced = dot(plant->A + state * states, x, states);
        /* The inputs that would put the next state just on its limits. The clip lets the limits on the input win. */
        real to_low = clip((plant->state_low[state] - unforced) / effects[input], low[input], high[input]);
        real to_high = clip((plant->state_high[state] - unforced) / effects[input], low[input], high[input]);
        low[input] = to_low < to_high ? to_low : to_high;
        high[input] = to_low < to_high ? to_high : to_low;
    }
}

/* Clip u in place. An input that has overflowed becomes idle, so that no actuator is given NaN or infinity. */
static h2coord_status apply_limits(const h2coord_controller *controller, real *u)
{
    h2coord_status status = H2COORD_OK;
    real low[H2COORD_INPUTS];
    real high[H2COORD_INPUTS];
    find_bounds(controller->constants, controller->estimate, low, high);
    for (int input = 0; input < H2COORD_INPUTS; input++) {
        u[input] = clip(controller->orders.is_gone ? 0 : u[input], low[input], high[input]);
        if (!isfinite(u[input]) || isnan(low[input]) || isnan(high[input])) {
            real idle = clip(0, low[input], high[input]);
            u[input] = isfinite(idle) ? idle : 0;
            status = H2COORD_OVERFLOW;
        }
    }
    return status;
}

/* The input that the law wants. The set-point is the caller's, or else the aggregator's, or else the scenario's. */
static void find_wanted_input(h2coord_controller *controller, const real *total, real *u)
{
    real share[H2COORD_INPUTS];
    use_newest_broadcast(controller);
    if (!total)
        total = controller->orders.has_total ? controller->orders.total : scheduled_total(controller->tick);
    for (int input = 0; input < H2COORD_INPUTS; input++)
        share[input] = total ? controller->constants->share * total[input] : 0;
    law_want(controller, share, u);
}

static void end_tick(h2coord_controller *controller, const real *u)
{
    law_applied(controller, u);
    copy(controller->prediction, controller->estimate, controller->constants->states);
    step(controller->constants, controller->prediction, u);
    controller->tick++;
    controller->has_observed = false;
}

h2coord_status h2coord_act(h2coord_controller *controller, const real *total, real *u)
{
    if (!controller || !u || (total && !H2COORD_HAS_TOTAL))
        return H2COORD_BAD_ARGUMENT;
    if (!controller->has_observed)
        return H2COORD_BAD_ORDER;
    if (total && !all_finite(total, H2COORD_INPUTS))
        return H2COORD_NOT_FINITE;

    find_wanted_input(controller, total, u);
    h2coord_status status = apply_limits(controller, u);
    end_tick(controller, u);
    return status;
}

h2coord_status h2coord_hold(h2coord_controller *controller, const real *u)
{
    if (!controller || !u)
        return H2COORD_BAD_ARGUMENT;
    if (!controller->has_observed)
        return H2COORD_BAD_ORDER;
    if (!all_finite(u, H2COORD_INPUTS))
        return H2COORD_NOT_FINITE;

    real unused[H2COORD_INPUTS];
    find_wanted_input(controller, NULL, unused); /* The law's memory moves on as on any tick. */
    end_tick(controller, u);
    return H2COORD_OK;
}

/* ---- The constants ---- */

/* @insert constants */

static const h2coord_constants *constants_of(int32_t agent)
{
    if (!HAS_AGENTS(agent, agent))
        return NULL;
    for (size_t group = 0; group < LENGTH(groups); group++) {
        if (groups[group].first <= agent && agent <= groups[group].last)
            return &groups[group];
    }
    return NULL;
}

/* The set-point of the last step at or before this tick, or null if there is none. */
static const real *scheduled_total(int64_t tick)
{
#if H2COORD_HAS_TOTAL
    size_t passed = 0;
    size_t most = LENGTH(total_ticks);
    while (passed < most) {
        size_t middle = passed + (most - passed) / 2;
        if (total_ticks[middle] <= tick)
            passed = middle + 1;
        else
            most = middle;
    }
    if (passed > 0)
        return total_values + (passed - 1) * H2COORD_INPUTS;
#endif
    (void)tick;
    return NULL;
}

/* @insert self_test */
