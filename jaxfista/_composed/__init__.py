"""The solver for h(x) + g(x) + Σ k(Dx + c), where only g and each k have an exact prox."""
