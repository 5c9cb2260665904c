from contextlib import contextmanager

import jax


@contextmanager
def process_settings(wanted):
    """Change JAX's settings as a user's script does, so that every thread sees them."""
    before = {name: jax.config.values[name] for name in wanted}
    try:
        for name, value in wanted.items():
            jax.config.update(name, value)
        yield
    finally:
        for name, value in before.items():
            jax.config.update(name, value)
