/* ---- The self-test ---- */

#if defined(H2COORD_SELF_TEST) || defined(H2COORD_SELF_TEST_FUNCTION)

/* As a share of the largest input, or of the largest number in a report, that was recorded for the agent. */
#ifndef H2COORD_TOLERANCE
#ifdef H2COORD_FLOAT
#define H2COORD_TOLERANCE 1e-3
#else
#define H2COORD_TOLERANCE 1e-9
#endif
#endif

/* Some ticks with one reading and one total. The first of them brings the broadcasts, and its results are checked. */
typedef struct {
    int32_t ticks;
    const real *reading, *total;
    const h2coord_broadcast *broadcasts;
    int broadcast_count;
} test_step;

/* What the Python Controller gave for one of `groups`. For each step, `results` has 1 and the report's numbers, or 0
 * for no report, and then the inputs. */
typedef struct {
    real largest_input, largest_reported;
    const real *results;
} test_recording;

/* @insert vectors */

/* Compare with the next of the recorded results, and move past those. NaN agrees with nothing. */
static bool agrees(const real *values, int size, const real **expected, real scale)
{
    real allowed = (real)H2COORD_TOLERANCE * scale;
    for (int i = 0; i < size; i++) {
        real error = values[i] - *(*expected)++;
        if (!(-allowed <= error && error <= allowed))
            return false;
    }
    return true;
}

static bool passes_step(h2coord_controller *controller, const test_step *given, const test_recording *recording,
                        const real **expected)
{
    h2coord_report report;
    real u[H2COORD_INPUTS];
    real was_sent = *(*expected)++;
    if (h2coord_observe(controller, given->reading, &report) != (was_sent > 0 ? H2COORD_SEND : H2COORD_OK))
        return false;
    const real *fields[] = REPORT_FIELDS(report);
    for (size_t field = 0; was_sent > 0 && field < LENGTH(fields); field++) {
        if (!agrees(fields[field], controller->constants->states, expected, recording->largest_reported))
            return false;
    }
    for (int i = 0; i < given->broadcast_count; i++) {
        if (h2coord_receive(controller, &given->broadcasts[i]) < 0)
            return false;
    }
    if (h2coord_act(controller, given->total, u) < 0 || !agrees(u, H2COORD_INPUTS, expected, recording->largest_input))
        return false;

    for (int32_t tick = 1; tick < given->ticks; tick++) {
        if (h2coord_observe(controller, given->reading, &report) < 0 || h2coord_act(controller, given->total, u) < 0)
            return false;
    }
    return true;
}

int32_t h2coord_self_test(h2coord_controller *scratch)
{
    int32_t failures = 0;
    for (size_t group = 0; group < LENGTH(groups); group++) {
#ifdef H2COORD_AGENT
        int32_t agent = H2COORD_AGENT;
#else
        int32_t agent = groups[group].first;
#endif
        const real *expected = recordings[group].results;
        bool has_passed = h2coord_init(scratch, agent, TEST_FIRST_TICK, NULL) == H2COORD_OK;
        for (size_t i = 0; has_passed && i < LENGTH(test_steps); i++)
            has_passed = passes_step(scratch, &test_steps[i], &recordings[group], &expected);
        failures += !has_passed;
    }
    return failures;
}

#endif

#ifdef H2COORD_SELF_TEST
#include <stdio.h>

int main(void)
{
    static h2coord_controller controller;
    long failures = h2coord_self_test(&controller);
    printf("The self-test %s: %ld of %ld recordings differ.\n", failures ? "failed" : "passed", failures,
           (long)LENGTH(groups));
    return failures != 0;
}
#endif
