"""The linear system of a fixed point x = T(x, θ) of the prox step T.

In coordinates scaled so that R = I, with J the Jacobian of the prox, H the Hessian of h and
c = ∂T/∂θ·dθ, the change dx solves (I − J + JH) dx = c. It is dx = e + Ju, where e = c − Jc and

    (J − J² + JHJ) u = J(c + e − He).

That matrix is symmetric and positive semidefinite for any convex penalty.
"""

from jax import Array

from jaxfista._linear.conjugate import Product

# A right-hand side of the symmetric system, and the map from its solution to the one wanted.
Reduced = tuple[Array, Product]


class StepSystem:
    """That system, on real vectors."""

    def __init__(self, J: Product, H: Product) -> None:
        self.J, self.H = J, H

    def signed(self, u: Array) -> Array:
        """Change the sign of the rows that keep H from being symmetric. Here there are none."""
        return u

    # In this order an entry on the support adds no rounding to its product with H, which JAX's own
    # transpose would.
    def true(self, d: Array) -> Array:
        """Multiply by I − J + JH."""
        return (d - self.J(d)) + self.J(self.H(d))

    def transposed(self, v: Array) -> Array:
        """Multiply by its transpose."""
        return (v - self.J(v)) + self.signed(self.H(self.signed(self.J(v))))

    def symmetric(self, u: Array) -> Array:
        """Multiply by J − J² + JHJ, with the signs that make it symmetric."""
        projected = self.J(u)
        return self.signed((projected - self.J(projected)) + self.J(self.H(projected)))

    def forward(self, c: Array) -> Reduced:
        """Reduce the true system to the symmetric one."""
        off = c - self.J(c)
        return self.signed(self.J(c + off - self.H(off))), lambda u: off + self.J(u)

    def backward(self, v: Array) -> Reduced:
        """Reduce its transpose."""

        def restore(u: Array) -> Array:
            response = self.J(u)
            # Within the face the response is the answer, and this sum would only add a residual.
            whole = v + self.signed(response - self.H(response))
            return self.signed(response) + (whole - self.J(whole))

        return self.J(v), restore
