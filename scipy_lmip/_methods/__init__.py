"""Iterations on top of the engine: nonlinear constraints, and the paper's two methods."""
