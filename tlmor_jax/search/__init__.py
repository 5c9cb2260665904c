"""The search over the local minima of the cost. Time is in horizons."""
