"""Newton's method on the cost, with Ĉ eliminated by variable projection. Time is in horizons."""
