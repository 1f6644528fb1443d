"""The progress bar. It is the only host callback, and is absent unless asked for."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._jax.batching import highest

_EVERY = 16  # trips of a loop: a callback costs as much as a hundred small steps
_open: list[Any] = []


def show(tick: Array, iterations: Array, residual: Array, max_iter: Array) -> None:
    """Now and then, show how far the slowest member of the batch has come."""
    numbers = [*map(highest, (iterations, jnp.nan_to_num(residual), max_iter))]
    jax.lax.cond(
        highest(tick) % _EVERY == 0, lambda: jax.debug.callback(_update, *numbers), lambda: None
    )


def close(iterations: Array, residual: Array) -> None:
    """Fill the bar and leave it."""
    jax.debug.callback(_finish, iterations, residual)


def _update(iterations: Array, residual: Array, max_iter: Array) -> None:
    from tqdm.auto import tqdm

    if not _open:
        _open.append(tqdm(total=int(max_iter), desc="jaxfista"))
    bar = _open[0]
    bar.set_postfix_str(f"residual {float(residual):.1e}", refresh=False)
    bar.update(max(int(iterations) - bar.n, 0))


def _finish(iterations: Array, residual: Array) -> None:
    if _open:
        _update(iterations, residual, iterations)
        bar = _open.pop()
        bar.total = bar.n
        bar.close()
