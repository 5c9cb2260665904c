"""From a model as the user gave it to its `ModelResponse`. `response_of` is the way in. NumPy and SciPy."""
