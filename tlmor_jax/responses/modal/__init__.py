"""A response as a sum of exponentials, for models with too many lightly damped modes to compress."""
