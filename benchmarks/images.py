"""Three total-variation problems, ½‖Ax − b‖² + weight·TV(x), in NumPy alone."""

from typing import Any

import numpy as np

Problem = dict[str, Any]
GAP = 1e-4


def photograph(image: Any, blurred: bool) -> Problem:
    noise = np.random.default_rng(0).standard_normal(image.shape)
    if not blurred:
        return {"b": np.float32(image + 0.1 * noise), "weight": 0.1}
    squares = np.add.outer(np.fft.fftfreq(len(image)) ** 2, np.fft.rfftfreq(image.shape[1]) ** 2)
    problem = {"response": np.float32(np.exp(-8 * np.pi**2 * squares)), "weight": 0.005}
    return problem | {"b": np.float32(forward(problem, image, np) + 0.02 * noise)}


def scan(kspace: Any) -> Problem:
    """The coils' sensitivities come from the fully sampled centre."""
    window = np.outer(*(np.pad(np.hanning(20), (n - 20) // 2) for n in kspace.shape[1:]))
    kspace, window = np.fft.ifftshift(kspace, (1, 2)), np.fft.ifftshift(window)
    phases = np.outer(*((-1) ** np.arange(n) for n in kspace.shape[1:]))  # centres the image
    coarse = np.fft.ifft2(kspace * phases * window, norm="ortho")
    lengths = np.linalg.norm(coarse, axis=0)
    return {
        "b": np.complex64(kspace * phases / lengths.max()),
        "coils": np.complex64(coarse / lengths),
        "sampled": np.float32(np.any(kspace != 0, axis=0)),
        "weight": 0.005,
    }


def forward(problem: Problem, x: Any, xp: Any) -> Any:
    if "coils" in problem:
        return problem["sampled"] * xp.fft.fft2(problem["coils"] * x, norm="ortho")
    return xp.fft.irfft2(xp.fft.rfft2(x) * problem["response"]) if "response" in problem else x


def start(problem: Problem) -> Any:
    return np.zeros_like(problem["b"][0]) if "coils" in problem else problem["b"]


def objective(problem: Problem, x: Any) -> float:
    x = np.asarray(x, np.result_type(x.dtype, np.float64))
    down, across = np.diff(x, axis=0, append=x[-1:]), np.diff(x, axis=1, append=x[:, -1:])
    variation = np.sqrt(np.abs(down) ** 2 + np.abs(across) ** 2).sum()
    misfit = np.sum(np.abs(forward(problem, x, np) - problem["b"]) ** 2) / 2
    return float(misfit + problem["weight"] * variation)
