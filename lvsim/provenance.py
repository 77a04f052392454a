"""What a reader needs to repeat a result: the command, the seed, the software and the machine."""

import os
import platform
from contextlib import suppress
from pathlib import Path

__version__ = "0.2.0"

_TARGETS = (
    *("NUMBA_CPU_NAME", "NUMBA_CPU_FEATURES", "NUMBA_ENABLE_AVX", "OPENBLAS_CORETYPE"),
    *("NPY_DISABLE_CPU_FEATURES", "NPY_ENABLE_CPU_FEATURES", "MKL_ENABLE_INSTRUCTIONS"),
)


def describe(command: str, seed: int | None) -> dict[str, str]:
    """The provenance of a result computed here and now. Imports neither NumPy nor Numba."""
    from importlib.metadata import version  # Slow, and every `import lvsim` loads this module.

    return {
        "command": command,
        "seed": str(seed),
        "lvsim": __version__,
        "numpy": version("numpy"),
        "numba": version("numba"),
        "python": platform.python_version(),
        "hardware": f"{_processor()}, {os.cpu_count()} logical cores, {platform.system()}",
    }


def arithmetic() -> str:
    """The kind of processor, and the settings that make libraries compute as on another kind."""
    settings = (f"{name}={os.environ[name]}" for name in _TARGETS if os.environ.get(name))
    return ", ".join([_processor(), platform.system(), *settings])


def _processor() -> str:
    # On Linux, platform.processor() gives only the architecture.
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()
