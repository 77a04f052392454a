"""The order of the tests, which spares two workers from compiling the same kernels at once."""

import gc

gc.set_threshold(10_000)  # as the command does

# These compile kernels of their own, and need none from the shared cache.
APART = ("kernels/test_builds.py", "kernels/test_cache.py", "test_packaging.py")


def pytest_collection_modifyitems(items):
    """pytest-xdist starts its second worker halfway down the list."""
    apart = [item for item in items if item.path.as_posix().endswith(APART)]
    rest = [item for item in items if not item.path.as_posix().endswith(APART)]
    items[:] = rest[: len(items) // 2] + apart + rest[len(items) // 2 :]
