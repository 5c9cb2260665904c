"""From a model as the user gave it to its `Response`. `response_of` is the way in. NumPy and SciPy."""
