"""Whether a point solves the problem, and if not, why not."""
