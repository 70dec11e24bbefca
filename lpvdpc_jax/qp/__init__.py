"""Dense quadratic programs, their solvers and their derivative rule."""
