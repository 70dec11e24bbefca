// Solves a sequence of steps with the code that TinyMPC generates. Gives the number that failed.
#include <iostream>

#include <tinympc/tiny_api.hpp>
#include <tinympc/tiny_data.hpp>

extern "C" int solve_all(int steps, double tolerance, double u_max, double y_max,
                         const double *rows, float *inputs) {
    TinyWorkspace &work = *tiny_solver.work;
    const int nx = work.nx, nu = work.nu, n = work.N;
    int failures = 0;
    std::cout.setstate(std::ios::failbit);  // It would print a line for each step.
    tiny_solver.settings->abs_pri_tol = tiny_solver.settings->abs_dua_tol = tolerance;
    tiny_solver.settings->en_state_bound = tiny_solver.settings->en_input_bound = 1;
    work.u_min = -(work.u_max = tinyMatrix::Constant(nu, n - 1, u_max));
    work.x_min = -(work.x_max = tinyMatrix::Constant(nx, n, y_max));
    for (int k = 0; k < steps; k++, rows += nx * (1 + n)) {
        work.x.col(0) = Eigen::Map<const tinyVector>(rows, nx);
        work.Xref = Eigen::Map<const tinyMatrix>(rows + nx, nx, n);
        failures += tiny_solve(&tiny_solver) != 0;
        for (int j = 0; j < nu; j++) inputs[k * nu + j] = tiny_solver.solution->u(j, 0);
    }
    return failures;
}
