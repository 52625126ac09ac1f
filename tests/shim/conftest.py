from tests.support.shimming import door, embedded  # noqa: F401
