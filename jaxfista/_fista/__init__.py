"""The paper's iteration: the step, the loop around it, and the choice of metric."""
