/* The price law. A broadcast is of no use once its plan has run out, so nothing older is kept. */
#define H2COORD_MEMORY (H2COORD_DELAY + H2COORD_PLAN - 1)

/* The messages have the keys of the JSON messages. */
typedef struct {
    int32_t agent;
    int64_t stamp;
    h2coord_real x[H2COORD_STATES];
} h2coord_report;

enum { H2COORD_HEARD = 0, H2COORD_TOLD = 1, H2COORD_GONE = 2 };

typedef struct {
    int64_t stamp;
    h2coord_real prices[H2COORD_PLAN * H2COORD_INPUTS]; /* One tick after another, from the stamp plus the delay. */
    bool is_missed;                                     /* Whether "missed" has an entry for this agent. */
    struct {
        h2coord_real x[H2COORD_STATES]; /* The state of the aggregator's twin of this agent. */
        int64_t tick;                   /* The tick on which the twin has that state. */
        int standing;                   /* H2COORD_TOLD to go on from that state, or H2COORD_GONE to stay idle. */
    } missed;
    h2coord_orders orders;
} h2coord_broadcast;

typedef struct {
    const h2coord_real *gain;
    const h2coord_real *slope; /* By how much each input rises with its price. */
} h2coord_law_constants;

typedef struct {
    h2coord_real reported[H2COORD_STATES];
    h2coord_broadcast broadcast;
} h2coord_law_round;

typedef struct {
    h2coord_real predicted[H2COORD_STATES];
    h2coord_real prices[H2COORD_PLAN * H2COORD_INPUTS];      /* The plan in use. */
    int32_t ticks_left;                                      /* Of that plan. The agent is idle at zero. */
    h2coord_real inputs[H2COORD_MEMORY + 1][H2COORD_INPUTS]; /* The recent inputs, as a ring by tick. */
} h2coord_law_state;
