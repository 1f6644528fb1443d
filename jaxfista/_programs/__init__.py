"""Quadratic programs, dense or staged: what `qp` and `mpc` have in common."""
