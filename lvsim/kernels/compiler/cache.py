"""The disk cache of compiled kernels."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import caching


def _digest_sources() -> str:
    digest = hashlib.sha256()
    package = Path(__file__).parents[2]
    for path in sorted([*package.glob("kernels/**/*.py"), *package.glob("families/**/*.py")]):
        digest.update(path.read_bytes())
    return digest.hexdigest()


_SOURCES = _digest_sources()


class Cache(caching.FunctionCache):
    """Numba's cache, made stale by an edit to any kernel and not only to the function's file."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        checked = "-checked" if numba.config.BOUNDSCHECK else ""
        self._cache_file = caching.IndexDataCacheFile(
            self._cache_path, self._impl.filename_base + checked, _SOURCES
        )

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # Damaged, or written by a version whose types are gone.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):  # A full disk costs the next run a compilation, no more.
            super().save_overload(sig, data)
