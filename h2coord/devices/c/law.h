/* One agent's control law, written by `h2coord export`. Export it again in place of editing it.
 *
 * Call h2coord_init once. Then, on each tick:
 *
 *     if (h2coord_observe(&controller, reading, &report) == H2COORD_SEND)
 *         send(&report);
 *     while (next_broadcast(&broadcast))
 *         h2coord_receive(&controller, &broadcast);
 *     h2coord_act(&controller, NULL, u);
 *
 * All memory is in the controller. Calls on one controller must not interrupt one another. Times are in ticks.
 *
 * Options. Define them alike for every file that includes this header.
 *
 *     H2COORD_FLOAT               Compute in float, not in double.
 *     H2COORD_AGENT=3             Compile in the constants of this agent alone. Agents are counted from 0.
 *     H2COORD_EARLY_ROUNDS=2      For how many periods ahead of the tick a broadcast is held.
 *     H2COORD_SELF_TEST           Add h2coord_self_test, and a main that calls it.
 *     H2COORD_SELF_TEST_FUNCTION  Add h2coord_self_test alone.
 */
#ifndef H2COORD_LAW_H
#define H2COORD_LAW_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* @insert names */

/* The "law" of every MQTT message. It is the id of the same scenario exported as JSON. */
/* @insert id */

/* With several kinds, H2COORD_STATES and H2COORD_READINGS are the largest of any kind. An agent uses the first
 * entries of such an array.
 *
 * H2COORD_HAS_TOTAL is 1 if the scenario's set-point is compiled in, and only then does h2coord_act take a `total`.
 * It is 0 under the price law, whose set-point only the aggregator knows. A fleet follows its aggregator's set-point
 * with either value. */
/* @insert sizes */

#ifndef H2COORD_EARLY_ROUNDS
#define H2COORD_EARLY_ROUNDS 2
#endif

#ifdef H2COORD_FLOAT
typedef float h2coord_real;
#else
typedef double h2coord_real;
#endif

/* A negative status is an error. Only H2COORD_OVERFLOW leaves the controller changed. */
typedef enum {
    H2COORD_OK = 0,
    H2COORD_SEND = 1,          /* A report is due, and has been filled in. */
    H2COORD_IGNORED = 2,       /* The broadcast is too old, is from before h2coord_init's tick, or is superseded. */
    H2COORD_BAD_ARGUMENT = -1, /* A null pointer, an unknown agent, a negative tick, or a total with no set-point. */
    H2COORD_NOT_FINITE = -2,   /* A number is NaN or infinite. */
    H2COORD_BAD_ORDER = -3,    /* The order is h2coord_init, and then h2coord_observe and h2coord_act in turn. */
    H2COORD_BAD_MESSAGE = -4,  /* The stamp is no multiple of the period, or a field has no meaning. */
    H2COORD_TOO_EARLY = -5,    /* The stamp is over H2COORD_EARLY_ROUNDS periods ahead, so this device's tick lags. */
    H2COORD_OVERFLOW = -6,     /* A result is too large for h2coord_real. No report is due, or the input is idle. */
    H2COORD_BAD_BUILD = -7     /* The caller and the law were compiled with different options. */
} h2coord_status;

/* What a broadcast says beside the law's own numbers. It holds from the end of the delay until a newer one's does. */
typedef struct {
    bool is_gone;   /* Whether "gone" lists this agent. The others then make up for it, so it stays idle. */
    bool has_total; /* Whether there is a "total", which replaces the scenario's set-point. */
    h2coord_real total[H2COORD_INPUTS];
} h2coord_orders;

/* @insert law */

/* The constants of some consecutive agents that are alike. A matrix is stored row by row, and is null if unused. */
typedef struct {
    int32_t first, last; /* The agents' numbers. */
    int states;
    int readings; /* How many numbers h2coord_observe takes: one for each row of Cy, or else for each state. */
    h2coord_real share; /* The agent's part of the set-point. */
    const h2coord_real *A, *Bu; /* One tick is x <- A x + Bu u, with F_bar included. */
    const h2coord_real *F_bar;  /* The device applies F_bar x continuously, on top of u. */
    const h2coord_real *Cy, *filter_gain;
    const h2coord_real *low, *high; /* On u + F_bar x. */
    const h2coord_real *state_low, *state_high;
    h2coord_law_constants law;
} h2coord_constants;

typedef struct {
    int64_t stamp;
    bool has_broadcast;
    h2coord_orders orders;
    h2coord_law_round law;
} h2coord_round;

/* Enough for every stamp from H2COORD_MEMORY ticks ago to H2COORD_EARLY_ROUNDS periods ahead. */
#define H2COORD_ROUNDS (H2COORD_MEMORY / H2COORD_PERIOD + 1 + H2COORD_EARLY_ROUNDS)

typedef struct {
    /* Firmware may read these. */
    const h2coord_constants *constants;
    int32_t agent;
    int64_t tick;  /* The tick that the next h2coord_act is for. */
    int64_t stamp; /* Of the broadcast in use, or -1 before the first. */
    h2coord_real estimate[H2COORD_STATES]; /* The state as of the last h2coord_observe. */

    /* These are private. */
    h2coord_real prediction[H2COORD_STATES]; /* Of the state at the next h2coord_observe. */
    bool has_observed;
    int64_t first_tick;
    int64_t newest_due; /* The highest stamp whose broadcast is here and whose delay has passed. */
    h2coord_orders orders; /* Those of that broadcast. */
    h2coord_round rounds[H2COORD_ROUNDS];
    h2coord_law_state law;
} h2coord_controller;

/* Start as this agent, on the tick that the fleet has reached. x0 is the first estimate, or null for zero. */
#define h2coord_init(controller, agent, tick, x0) \
    h2coord_init_sized(controller, sizeof(h2coord_controller), agent, tick, x0)
h2coord_status h2coord_init_sized(h2coord_controller *controller, size_t size, int32_t agent, int64_t tick,
                                  const h2coord_real *x0);

/* Begin a tick with the state, or with the sensor's reading. If the reading is missing, pass null, and the model's
 * prediction stands in for it. Do that after H2COORD_NOT_FINITE too. */
h2coord_status h2coord_observe(h2coord_controller *controller, const h2coord_real *reading, h2coord_report *report);

/* Take a broadcast at any time. It may be late, repeated or out of order, and is held until its delay has passed.
 * The law needs this agent's own state at the stamp. So a broadcast that is stamped before the tick of h2coord_init
 * gives H2COORD_IGNORED, and only its orders count. */
h2coord_status h2coord_receive(h2coord_controller *controller, const h2coord_broadcast *broadcast);

/* End the tick, and write H2COORD_INPUTS numbers to u. `total` replaces the set-point for this tick, or is null. */
h2coord_status h2coord_act(h2coord_controller *controller, const h2coord_real *total, h2coord_real *u);

/* In place of h2coord_act, end the tick with an input of your own, such as a safe one. It is not clipped. */
h2coord_status h2coord_hold(h2coord_controller *controller, const h2coord_real *u);

#if defined(H2COORD_SELF_TEST) || defined(H2COORD_SELF_TEST_FUNCTION)
/* Replay what the Python Controller did. Returns how many of the agents that are compiled in differ from it, where
 * agents that are alike count once. It overwrites `scratch`, so call h2coord_init afterwards. */
int32_t h2coord_self_test(h2coord_controller *scratch);
#endif

#ifdef __cplusplus
}
#endif

#endif
