"""Nonlinear, linear and eigenvalue solvers on PETSc and SLEPc. They know no biology."""
