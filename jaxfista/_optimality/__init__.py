"""The verdict for an exact prox: pure functions of a point, which know nothing of any method."""
