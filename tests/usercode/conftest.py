import importlib
import sys

import pytest


@pytest.fixture
def forget(tmp_path):
    """A function that drops the modules that a test has imported from its folder."""

    def drop():
        homes = {
            name: str([vars(module).get("__file__"), *vars(module).get("__path__", ())])
            for name, module in list(sys.modules.items())
            if name.partition(".")[0] not in before
        }
        for name, home in homes.items():
            if tmp_path.name in home:
                del sys.modules[name]
        importlib.invalidate_caches()

    before = set(sys.modules)
    yield drop
    drop()
