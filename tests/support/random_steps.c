/* STEPS steps on random signals, many of them absurd, for two controllers side by side. It fails
 * if an input is not finite, if one of the first MOVED leaves LOWER to UPPER, or if the two differ.
 * It prints how many steps had each status. */
#include <float.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "controller.h"

enum { MOST = CONTROLLER_HORIZON * (CONTROLLER_NU + CONTROLLER_NY + CONTROLLER_NP) };

static const controller_real *drawn(controller_real *values, int odds) {
    const double largest = sizeof *values == 4 ? FLT_MAX : DBL_MAX;
    const double absurd[] = {NAN, INFINITY, -INFINITY, largest, -largest, 1e15, -1e6, 30, 1e-40};
    const double level = 4.0 * rand() / RAND_MAX - 2;
    for (int k = 0; k < MOST; k++) values[k] = level + 0.1 * rand() / RAND_MAX;
    if (rand() % odds == 0) values[rand() % 3] = absurd[rand() % 9];
    return values;
}

int main(void) {
    static controller_state states[2];
    controller_real buffers[7][MOST], u[2][CONTROLLER_NU];
    long counts[CONTROLLER_MISTIMED + 1] = {0};
    for (long k = 0; k < STEPS; k++) {
        const controller_real *y = drawn(buffers[0], 20), *applied = drawn(buffers[1], 20);
        controller_signals signals = {.applied = k % 3 ? NULL : applied};
        controller_signal *each[] = {&signals.reference, &signals.p, &signals.disturbance,
                                     &signals.u_reference};
        for (int j = 0; j < 4; j++)
            if (rand() % 100)
                *each[j] = (controller_signal){drawn(buffers[2 + j], 40), rand() % 300 - 1};
        const double time = rand() % 50 ? 0.1 * (double)k : drawn(buffers[6], 1)[0];
        controller_conditions conditions = {.time = rand() % 4 ? NULL : &time};
        if (rand() % 8 == 0) conditions.y_max = drawn(buffers[6], 5);
        int status = 0, copies = k % 1000 < 20 ? 2 : 1;
        for (int j = 0; j < copies; j++) {
            if (k % 1000 == 0) controller_init_with(states + j, applied, y, buffers[3]);
            status = controller_step_under(states + j, y, &signals, &conditions, u[j]);
        }
        counts[status]++;
        if (copies == 2 && memcmp(u[0], u[1], sizeof *u)) return printf("differ at %ld", k);
        for (int j = 0; j < CONTROLLER_NU; j++)
            if (!isfinite(u[0][j]) || (j < MOVED && (u[0][j] < LOWER || u[0][j] > UPPER)))
                return printf("u[%d] = %g at %ld", j, (double)u[0][j], k);
    }
    for (int j = 0; j <= CONTROLLER_MISTIMED; j++) printf("%ld ", counts[j]);
    return 0;
}
