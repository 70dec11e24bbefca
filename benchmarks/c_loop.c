/* The whole closed loop around DAQP, as someone who wants speed would write it.
 *
 * Sizes are macros: CHANNELS, PAST, HORIZON and STEPS, and the flags DISC and VARYING.
 * The gain comes from the pulse response and the Hessian from its Toeplitz structure. DAQP keeps
 * its workspace and its active set, and for an LTI plant its factorisation too.
 */
#include <math.h>
#include <string.h>

#include "api.h"
#include "utils.h"

enum { C = CHANNELS, N = HORIZON, VARIABLES = N * C, ROWS = (N - 1) * C, SIGNALS = 1 + 2 * C };

typedef struct {
    double theta[2][C][PAST + 1][SIGNALS]; /* The predictor's weights of 1 and of p. */
    double p_offset, R, rate, u_lower, u_upper, y_lower, y_upper;
    double plant[DISC ? 4 : 8 * C * C];
} Problem;

typedef struct {
    double hessian[VARIABLES][VARIABLES], gain[ROWS][VARIABLES];
} Condensed;

static double schedule(const double *y) {
    if (DISC) return y[0] == 0 ? 1 : sin(y[0]) / y[0];
    return VARYING ? tanh(y[0]) : 0;
}

/* Moves y on by one sample. x is the disc's speed, or the last two samples and their products. */
static void advance(const double *plant, double *x, const double *u, double *y) {
    if (DISC) {
        const double g = plant[0], d = plant[1], push = plant[2] * u[0], h = plant[3];
        double v1 = x[0], a1 = push - g * sin(y[0]) - d * v1;
        double v2 = v1 + h / 2 * a1, a2 = push - g * sin(y[0] + h / 2 * v1) - d * v2;
        double v3 = v1 + h / 2 * a2, a3 = push - g * sin(y[0] + h / 2 * v2) - d * v3;
        double v4 = v1 + h * a3, a4 = push - g * sin(y[0] + h * v3) - d * v4;
        y[0] += h / 6 * (v1 + 2 * v2 + 2 * v3 + v4);
        x[0] += h / 6 * (a1 + 2 * a2 + 2 * a3 + a4);
        return;
    }
    const double p = schedule(y);
    memcpy(x + 4 * C, x, 4 * C * sizeof *x);
    for (int j = 0; j < C; j++) x[j] = u[j], x[C + j] = y[j];
    for (int j = 0; j < 2 * C; j++) x[2 * C + j] = p * x[j];
    for (int i = 0; i < C; i++) {
        double sum = 0;
        for (int j = 0; j < 8 * C; j++) sum += plant[8 * C * i + j] * x[j];
        y[i] = sum;
    }
}

static void condense(const Problem *q, double p, Condensed *to) {
    double pulse[N][C][C] = {{{0}}};
    for (int t = 1; t < N; t++)
        for (int back = 1; back <= PAST && back <= t; back++)
            for (int i = 0; i < C; i++)
                for (int j = 0; j < C; j++) {
                    const double *one = q->theta[0][i][PAST - back];
                    const double *of_p = q->theta[1][i][PAST - back];
                    const double a = one[1 + C + j] + p * of_p[1 + C + j];
                    if (back == t) pulse[t][i][j] += one[1 + j] + p * of_p[1 + j];
                    for (int k = 0; k < C; k++) pulse[t][i][k] += a * pulse[t - back][j][k];
                }
    for (int t = 1; t < N; t++)
        for (int i = 0; i < C; i++)
            for (int s = 0; s < t; s++)
                for (int j = 0; j < C; j++) to->gain[(t - 1) * C + i][s * C + j] = pulse[t - s][i][j];
    const double(*last)[VARIABLES] = to->gain + ROWS - C;
    for (int a = VARIABLES - 1; a >= 0; a--) {
        double *row = to->hessian[a];
        for (int b = 0; b < VARIABLES; b++) {
            double sum = 0;
            for (int i = 0; i < C; i++) sum += last[i][a] * last[i][b];
            row[b] = sum;
        }
        if (a < ROWS)
            for (int b = 0; b < ROWS; b++) row[b] += to->hessian[a + C][b + C];
    }
    for (int a = 0; a < VARIABLES; a++) {
        to->hessian[a][a] += q->R + q->rate * (a < ROWS ? 2 : 1);
        if (a < ROWS) to->hessian[a][a + C] -= q->rate, to->hessian[a + C][a] -= q->rate;
    }
}

/* Gives the number of steps that failed. `shortcut` has DAQP try the free optimum first. */
int study(const Problem *q, int runs, int shortcut, const double (*starts)[C],
          const double (*references)[STEPS + N][C], double (*inputs)[STEPS][C]) {
    Condensed dense = {0};
    double gradient[VARIABLES] = {0}, lower[VARIABLES + ROWS], upper[VARIABLES + ROWS];
    double solution[VARIABLES], dual[VARIABLES + ROWS];
    for (int a = 0; a < VARIABLES + ROWS; a++) lower[a] = q->u_lower, upper[a] = q->u_upper;
    DAQPProblem qp = {VARIABLES, VARIABLES + ROWS, VARIABLES, *dense.hessian, gradient,
                      *dense.gain, upper, lower};
    DAQPWorkspace work = {0};
    DAQPResult result = {solution, dual};
    int changes = DAQP_UPDATE_v | DAQP_UPDATE_d | (shortcut ? DAQP_UPDATE_unconstrained : 0);
    int failures = 0;
    if (VARYING) changes |= DAQP_UPDATE_Rinv | DAQP_UPDATE_M;
    condense(q, 0, &dense);
    if (setup_daqp(&qp, &work, NULL) < 0) return runs * STEPS;
    work.settings->primal_tol = 1e-9;

    for (int run = 0; run < runs; run++) {
        double x[8 * C] = {0}, y[C], u[C] = {0}, p[PAST + N], signals[PAST + N][SIGNALS] = {{0}};
        memcpy(y, starts[run], sizeof y);
        for (int t = 0; t < PAST + N; t++) signals[t][0] = 1;
        for (int t = 0; t < PAST; t++) {
            memcpy(signals[t] + 1 + C, y, sizeof y);
            p[t] = schedule(y) - q->p_offset;
        }
        for (int k = 0; k < STEPS; k++) {
            double *now = signals[PAST - 1];
            memmove(signals, signals + 1, (PAST - 1) * sizeof *signals);
            memmove(p, p + 1, (PAST - 1) * sizeof *p);
            for (int j = 0; j < C; j++) now[1 + j] = 0, now[1 + C + j] = y[j];
            const double held = schedule(y) - q->p_offset;
            for (int t = PAST - 1; t < PAST + N; t++) p[t] = held;
            if (VARYING) condense(q, held, &dense);

            memset(gradient, 0, sizeof gradient);
            for (int t = 1; t < N; t++)
                for (int i = 0; i < C; i++) {
                    double free = q->theta[0][i][PAST][0] + held * q->theta[1][i][PAST][0];
                    for (int lag = 0; lag < PAST; lag++)
                        for (int j = 0; j < SIGNALS; j++) {
                            double weight = q->theta[0][i][lag][j];
                            if (VARYING) weight += p[t - 1 + lag] * q->theta[1][i][lag][j];
                            free += weight * signals[t - 1 + lag][j];
                        }
                    signals[PAST - 1 + t][1 + C + i] = free;
                    const int row = (t - 1) * C + i;
                    const double error = free - references[run][k + t][i];
                    lower[VARIABLES + row] = q->y_lower - free;
                    upper[VARIABLES + row] = q->y_upper - free;
                    for (int a = 0; a < VARIABLES; a++) gradient[a] += error * dense.gain[row][a];
                }
            for (int j = 0; j < C; j++) gradient[j] -= q->rate * u[j];

            failures += daqp_update_ldp(changes, &work, &qp) < 0;
            daqp_solve(&result, &work);
            failures += result.exitflag < 1;
            for (int j = 0; j < C; j++) inputs[run][k][j] = now[1 + j] = u[j] = solution[j];
            advance(q->plant, x, u, y);
        }
    }
    free_daqp_workspace(&work);
    free_daqp_ldp(&work);
    return failures;
}
