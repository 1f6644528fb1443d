"""Time adelie's path on each fold and on all rows. It runs in a Python of its own."""

import sys
import time

import adelie
import numpy as np

problem, tol = np.load(sys.argv[1]), float(sys.argv[2])
X, y, labels = np.asfortranarray(problem["X"]), problem["y"], problem["labels"]
options = {"early_exit": False, "progress_bar": False, "max_iters": 10**7, "tol": tol}
options["lmda_path"], seconds = problem["weights"], []


def held_out(fold: int, threads: int) -> np.ndarray:
    family = adelie.glm.gaussian(y, weights=(labels != fold) / np.sum(labels != fold))
    state = adelie.grpnet(X, family, n_threads=threads, **options)
    errors = state.betas @ X[labels == fold].T + state.intercepts[:, None] - y[labels == fold]
    return np.sum(errors**2, axis=1) / (2 * max(errors.shape[1], 1))


for threads in (1, 2) * 2:
    start = time.perf_counter()
    losses = [held_out(fold, threads) for fold in range(labels.max() + 2)][:-1]
    seconds.append(time.perf_counter() - start)
np.savez(sys.argv[3], losses=losses, seconds=min(seconds))
