"""The ways to improve a point: FISTA, working sets, Newton steps and the method of multipliers."""
