"""The real regression problems, as every solver is given them."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse


def load(data: Path, name: str) -> tuple[Any, Any]:
    """Return X, with dense columns standardised and word counts damped, and y centred."""
    file = np.load(next(data.glob(f"*/{name}.npz")))
    y = file["y"] - file["y"].mean()
    if "X" in file:
        X = file["X"] - file["X"].mean(0, dtype=float)
        return X / np.where(X.std(0) > 0, X.std(0), 1), y
    values = np.log1p(file["data"], dtype=float) if name == "basehock" else file["data"]
    entries = values, file["indices"], file["indptr"]
    return scipy.sparse.csr_matrix(entries, file["shape"], float), y


def labelled(data: Path, name: str) -> tuple[Any, Any]:
    """Return the same with labels ±1."""
    X, y = load(data, name)
    return X, np.sign(y)


def lambda_max(X: Any, y: Any) -> float:
    """Return the least weight at which the Lasso's solution is zero."""
    return float(np.abs(X.T @ y).max() / len(y))


def car_claims(data: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the columns, the counts, and the logarithm of the exposure."""
    file = np.load(data / "glm" / "car_claims.npz")
    X, y = (np.asarray(file[name], float) for name in ("X", "count"))
    return X, y, np.log(file["exposure"], dtype=float)
