"""Time adelie's path at one tolerance. It needs NumPy 1, so it runs in a Python of its own."""

import sys
import time

import adelie
import numpy as np

problem, tol = np.load(sys.argv[1]), float(sys.argv[2])
X, y = np.asfortranarray(problem["X"]), problem["y"]
family = adelie.glm.binomial((y > 0) * 1.0) if problem["logistic"] else adelie.glm.gaussian(y)
options = {"intercept": False, "early_exit": False, "progress_bar": False, "max_iters": 10**7}
options |= {"lmda_path": problem["weights"], "tol": tol, "irls_tol": tol}
seconds = []
for threads in (1, 2) * 3:
    start = time.perf_counter()
    state = adelie.grpnet(X, family, n_threads=threads, **options)
    seconds.append(time.perf_counter() - start)
np.savez(sys.argv[3], x=state.betas.toarray(), seconds=min(seconds))
