"""Sparse, block-sparse and block-circulant operators, and the solvers that go with them. Internal."""
