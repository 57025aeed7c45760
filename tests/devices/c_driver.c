/* Makes the calls that `c_replay.py` lists on stdin, and writes what they gave to stdout. Both are arrays of doubles.
 * The one argument is added to every tick on the way in, and taken off on the way out.
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "law.h"

enum { INIT, OBSERVE, RECEIVE, ACT, HOLD };

static int64_t shift;

static double next(void)
{
    double value;
    if (fread(&value, sizeof value, 1, stdin) != 1)
        exit(0);
    return value;
}

/* A length, and then the numbers. They are on the heap, so that the sanitiser sees a read past their end. */
static h2coord_real *next_array(h2coord_real *copy)
{
    size_t size = (size_t)next();
    h2coord_real *values = size ? malloc(size * sizeof *values) : NULL;
    for (size_t i = 0; i < size; i++)
        values[i] = (h2coord_real)next();
    if (copy && size)
        memcpy(copy, values, size * sizeof *values);
    return values;
}

static void put(double value)
{
    fwrite(&value, sizeof value, 1, stdout);
}

static void put_all(const h2coord_real *values, int size)
{
    for (int i = 0; i < size; i++)
        put(values[i]);
}

static void receive(h2coord_controller *controller)
{
    h2coord_broadcast broadcast = {.stamp = (int64_t)next() + shift};
    h2coord_real *total = next_array(broadcast.orders.total);
    broadcast.orders.has_total = total != NULL;
    free(total);
    broadcast.orders.is_gone = next() != 0;
    broadcast.is_missed = next() != 0;
#ifdef H2COORD_PLAN
    free(next_array(broadcast.prices));
    if (broadcast.is_missed) {
        free(next_array(broadcast.missed.x));
        broadcast.missed.tick = (int64_t)next() + shift;
        broadcast.missed.standing = (int)next();
    }
#else
    free(next_array(broadcast.x));
    free(next_array(broadcast.f));
    if (broadcast.is_missed) {
        free(next_array(broadcast.missed.x));
        free(next_array(broadcast.missed.f));
    }
#endif
    put(h2coord_receive(controller, &broadcast));
}

int main(int count, char **arguments)
{
    static h2coord_controller controller;
    shift = count > 1 ? strtoll(arguments[1], NULL, 10) : 0;
    for (;;) {
        int call = (int)next();
        if (call == RECEIVE) {
            receive(&controller);
            continue;
        }
        h2coord_real *given = next_array(NULL);
        if (call == INIT) {
            int32_t agent = (int32_t)next();
            put(h2coord_init(&controller, agent, (int64_t)next() + shift, given));
        } else if (call == OBSERVE) {
            h2coord_report report;
            h2coord_status status = h2coord_observe(&controller, given, &report);
            put(status);
            if (status == H2COORD_SEND) {
                put(report.agent);
                put((double)(report.stamp - shift));
                put_all(report.x, controller.constants->states);
#ifndef H2COORD_PLAN
                put_all(report.f, controller.constants->states);
#endif
            }
        } else if (call == HOLD) {
            put(h2coord_hold(&controller, given));
        } else {
            h2coord_real u[H2COORD_INPUTS];
            h2coord_status status = h2coord_act(&controller, given, u);
            put(status);
            if (status == H2COORD_OK || status == H2COORD_OVERFLOW)
                put_all(u, H2COORD_INPUTS);
        }
        free(given);
    }
}
