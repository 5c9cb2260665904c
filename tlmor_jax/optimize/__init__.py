"""The algorithms that find a reduced model for a `Problem`, and the derivatives of what they find."""
