from tests.transforms.conftest import strict_float64  # noqa: F401
