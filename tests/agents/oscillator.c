/* A co-simulation FMU for FMI 2 or 3:  mass x1'' = -x1 - x1' + u + w,  with drift x w added to x1'.
 * It keeps to the standard strictly, and so refuses to have its state set once it runs.
 * FMI is the version. With SEALED its start values cannot be set either. With ONCE all instances share their memory. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

enum { X1, X2, U, W, MASS, DRIFT, FAULT_AT, FAULT, ARRAY_X, VARIABLES };
enum { NONE, STATUS, SEGFAULT, ABORT, EXIT, HANG, NOT_A_NUMBER, CHATTER, END };
enum { OK = 0, ERROR = 3 };
typedef struct { double v[VARIABLES], time; int runs; void (*log)(); } Model;

static void say(Model *m, const char *text) {
    if (FMI == 2) m->log(NULL, "name", ERROR, "error", "%s", text);
    else m->log(NULL, ERROR, "error", text);
}

static Model *make(void (*log)()) {
    static Model only;
    Model *m = ONCE ? &only : calloc(1, sizeof *m);
    m->v[MASS] = 1;
    m->log = log;
    return m;
}

static int set(Model *m, const unsigned *references, size_t count, const double *values) {
    for (size_t i = 0; i < count; i++) {
        unsigned r = references[i];
        if (r != U && r != W && (m->runs || (SEALED && (r <= X2 || r == ARRAY_X)))) return say(m, "Not now."), ERROR;
        if (r == ARRAY_X) m->v[X1] = *values++, r = X2;
        m->v[r] = *values++;
    }
    return OK;
}

static int get(Model *m, const unsigned *references, size_t count, double *values) {
    for (size_t i = 0; i < count; i++) {
        if (references[i] == ARRAY_X) *values++ = m->v[X1];
        *values++ = m->v[references[i] == ARRAY_X ? X2 : references[i]];
    }
    return OK;
}

static int misbehave(Model *m) {
    if (m->time < m->v[FAULT_AT] - 1e-9) return OK;
    switch ((int)m->v[FAULT]) {
    case STATUS: return say(m, "The pump ran dry."), ERROR;
    case SEGFAULT: *(volatile int *)0 = 0;
    case ABORT: abort();
    case EXIT: exit(0);
    case HANG: for (;;) pause();
    case NOT_A_NUMBER: m->v[X1] = NAN; break;
    case CHATTER: puts("Chatter."), say(m, "A remark.");
    }
    return OK;
}

static int initialise(Model *m) {
    m->runs = 1;
    return m->v[FAULT_AT] < 0 ? misbehave(m) : OK;
}

/* The exact step, by the series of the matrix exponential. */
static int step(Model *m, double time, double h) {
    double *v = m->v;
    if (fabs(time - m->time) > 1e-9) return say(m, "The time has jumped."), ERROR;
    if (misbehave(m)) return ERROR;
    double a = h * (v[X2] + v[DRIFT] * v[W]), b = h * (v[U] + v[W] - v[X1] - v[X2]) / v[MASS];
    for (int k = 2; k < 25; k++) {
        double next_b = -h / k * (a + b) / v[MASS];
        v[X1] += a, v[X2] += b;
        a = h / k * b, b = next_b;
    }
    m->time += h;
    return OK;
}

#define ACCESS(name, function) \
    int name(Model *m, unsigned *references, size_t count, double *values) { return function(m, references, count, values); }

#if FMI == 2
Model *fmi2Instantiate(char *name, int kind, char *guid, char *resources, void (**callbacks)()) { return make(callbacks[0]); }
int fmi2SetupExperiment(Model *m, int has_tolerance, double tolerance, double start) { return m->time = start, OK; }
int fmi2EnterInitializationMode(Model *m) { return OK; }
int fmi2ExitInitializationMode(Model *m) { return initialise(m); }
int fmi2DoStep(Model *m, double time, double h) { return step(m, time, h); }
int fmi2SetInteger(Model *m, unsigned *references, size_t count, int *values) { return m->v[*references] = *values, OK; }
ACCESS(fmi2SetReal, set)
ACCESS(fmi2GetReal, get)
#else
Model *fmi3InstantiateCoSimulation(char *name, char *token, char *resources, _Bool visible, _Bool logs, _Bool events,
                                   _Bool early, void *required, size_t count, void *environment, void (*log)()) {
    return make(log);
}
int fmi3EnterInitializationMode(Model *m, _Bool has_tolerance, double tolerance, double start) { return m->time = start, OK; }
int fmi3ExitInitializationMode(Model *m) { return initialise(m); }
int fmi3DoStep(Model *m, double time, double h, _Bool no_return, _Bool *event, _Bool *ends) {
    *ends = m->v[FAULT] == END && time > m->v[FAULT_AT] - 1e-9;
    return step(m, time, h);
}
int fmi3SetInt32(Model *m, unsigned *references, size_t count, int *values) { return m->v[*references] = *values, OK; }
ACCESS(fmi3SetFloat64, set)
ACCESS(fmi3GetFloat64, get)
#endif
