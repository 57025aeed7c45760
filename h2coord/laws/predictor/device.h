/* The optimal law. A broadcast is ignored once it is H2COORD_SPARE_ROUNDS periods older than the delay and the
 * deadline together. The Python Controller allows 1024. Each round takes memory, and this option sets their number. */
#ifndef H2COORD_SPARE_ROUNDS
#define H2COORD_SPARE_ROUNDS 16
#endif
#define H2COORD_MEMORY (H2COORD_DELAY + H2COORD_DEADLINE + (int32_t)H2COORD_SPARE_ROUNDS * H2COORD_PERIOD)

/* The messages have the keys of the JSON messages. */
typedef struct {
    int32_t agent;
    int64_t stamp;
    h2coord_real x[H2COORD_STATES];
    h2coord_real f[H2COORD_STATES];
} h2coord_report;

typedef struct {
    int64_t stamp;
    h2coord_real x[H2COORD_ALL_STATES];
    h2coord_real f[H2COORD_ALL_STATES];
    bool is_missed; /* Whether "missed" has an entry for this agent. */
    struct {
        h2coord_real x[H2COORD_STATES];
        h2coord_real f[H2COORD_STATES];
    } missed;
    h2coord_orders orders;
} h2coord_broadcast;

typedef struct {
    h2coord_real weight; /* mu, normalised within the agent's kind. */
    const h2coord_real *gain;
    h2coord_real trigger; /* News e is sent if e' worth e is above this. */
    const h2coord_real *worth;
#if H2COORD_HAS_CENTRE
    /* The centre is all the kinds' averages as one plant. The agent's own kind begins at these places in it. */
    int first_state, first_input;
    const h2coord_real *centre_A, *centre_Bu, *centre_gain;
    const h2coord_real *private_gains; /* With a penalty, a gain for each number of ticks to go. */
#endif
} h2coord_law_constants;

typedef struct {
    h2coord_real own[H2COORD_STATES];         /* x - f of the agent's report, or of what was used in its place. */
    h2coord_real average[H2COORD_ALL_STATES]; /* x - f of the broadcast. */
    bool is_acknowledged;
} h2coord_law_round;

/* The coming stamp, and the earlier stamps whose delay may not have passed. */
#define H2COORD_PIECES ((H2COORD_DELAY + H2COORD_PERIOD - 1) / H2COORD_PERIOD + 1)

typedef struct {
    h2coord_real f[H2COORD_STATES];     /* The response to the agent's own inputs. */
    h2coord_real g[H2COORD_STATES];     /* The part of f that is due to the inputs on the side. */
    h2coord_real d[H2COORD_STATES];     /* How its noise differed from its share of everyone's, carried to now. */
    h2coord_real held[H2COORD_INPUTS];  /* The feedback of the last control instant. */
    h2coord_real side[H2COORD_INPUTS];  /* This tick's input on the side, such as a share of the set-point. */
    h2coord_real known[H2COORD_STATES]; /* x - f as the aggregator knows it, if the last report arrived. */
    int64_t last_sent;
#if H2COORD_HAS_CENTRE
    h2coord_real phi[H2COORD_ALL_STATES];   /* The centre's response to its own inputs. */
    h2coord_real d_bar[H2COORD_ALL_STATES]; /* Its response to the noise, as far as the newest broadcast tells. */
#endif
#if H2COORD_HAS_PENALTY
    h2coord_real pieces[H2COORD_PIECES][H2COORD_STATES]; /* The private news by stamp, with the coming stamp first. */
    h2coord_real expected[H2COORD_STATES];               /* What x - f would be on this tick with no news. */
    h2coord_real r[H2COORD_STATES]; /* Where all the news so far will be, at the end of the last stamp's delay. */
#endif
} h2coord_law_state;
