"""Derivatives in the entries of a large sparse model, from its states and its adjoint states.

Read `linearisation` for the formula, `states` for the two projections, `settling` for their check, and
`derivative` for the way into JAX.
"""
