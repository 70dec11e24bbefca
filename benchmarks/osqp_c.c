/* Solves a sequence of QPs with the code that OSQP generates. Gives the number that failed. */
#include "osqp.h"
#include "workspace.h"

int solve_all(int steps, int n, int m, int nu, const OSQPFloat *vectors, OSQPFloat *inputs) {
    int failures = 0;
    for (int k = 0; k < steps; k++, vectors += n + 2 * m) {
        osqp_update_data_vec(&solver, vectors, vectors + n, vectors + n + m);
        osqp_solve(&solver);
        failures += solver.info->status_val != OSQP_SOLVED;
        for (int j = 0; j < nu; j++) inputs[k * nu + j] = solver.solution->x[j];
    }
    return failures;
}
