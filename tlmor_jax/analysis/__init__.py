"""Questions about given models: norms, errors, lower bounds, optimality conditions and simulation."""
