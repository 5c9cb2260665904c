"""The norm of a model, the error between two, and the least error that any could have."""
