"""The Newton descent on the cost: its coordinates, derivatives and steps. Time is in horizons."""
