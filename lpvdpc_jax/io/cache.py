"""Where downloads and compiled programs are kept."""

import os
from pathlib import Path


def cache_folder() -> Path:
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "lpvdpc-jax"
    return Path(os.environ.get("LPVDPC_CACHE") or default)
