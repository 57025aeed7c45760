/* An FMI 3 FMU for dx/dt = S [x; u; w], where S is a parameter. N is the count of states, and WIDTH that of S's columns.
 * A value reference is a variable's place in the instance's memory, which holds x, u, w and then S. */
#include <stdlib.h>
#include <string.h>

enum { OK = 0, PARTS = 16 };

double *fmi3InstantiateCoSimulation() { return calloc(WIDTH + N * WIDTH, sizeof(double)); }

int fmi3SetFloat64(double *memory, unsigned *reference, size_t one, double *values, size_t count) {
    return memcpy(memory + *reference, values, count * sizeof *values), OK;
}

int fmi3GetFloat64(double *memory, unsigned *reference, size_t one, double *values, size_t count) {
    return memcpy(values, memory + *reference, count * sizeof *values), OK;
}

/* The series of the matrix exponential, over parts of the step. */
int fmi3DoStep(double *memory, double time, double h) {
    for (int part = 0; part < PARTS; part++) {
        double term[WIDTH];
        memcpy(term, memory, sizeof term);
        for (int k = 1; k < 20; k++) {
            double next[WIDTH] = {0};
            for (int i = 0; i < N; i++)
                for (int j = 0; j < WIDTH; j++) next[i] += h / PARTS / k * memory[WIDTH + i * WIDTH + j] * term[j];
            for (int i = 0; i < N; i++) memory[i] += next[i];
            memcpy(term, next, sizeof term);
        }
    }
    return OK;
}
