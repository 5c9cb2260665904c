"""Descent with the user's optax optimizer, on JAX's gradient of the Gramian cost.

`entries` gives the optimizer the entries of (Â, B̂, Ĉ), and `preconditioned` gives it the coordinates of a
`chart`. Each has a `descend` for the host, and a `traced_descent` in pure JAX.
"""
