"""`fit`: the user's own parametrisation, checked, then fitted on the host or in pure JAX."""
