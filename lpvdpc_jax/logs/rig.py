"""The measured record of the TU Eindhoven unbalanced disc, fetched once from its authors."""

import hashlib
import os
from pathlib import Path

from lpvdpc_jax.base.atomic import atomic_write
from lpvdpc_jax.base.cache import cache_folder
from lpvdpc_jax.data.trajectory import Trajectory
from lpvdpc_jax.logs.reader import read

URL = (
    "https://raw.githubusercontent.com/MaartenSchoukens/gym-unbalanced-disk/"
    "ea7c0ebc5eb41e86afb8e426470a0469a8f9dcc7/disc-benchmark-files/training-val-test-data.csv"
)
SHA256 = "3c3323ec752af2d5b0035e891c13836360d0e0bf04e9e3ab9f109f182029b094"
_LARGEST = 8 << 20


def _download() -> Path:
    import http.client
    import urllib.request

    path = cache_folder() / "disc.csv"
    if path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() == SHA256:
        return path
    remedy = "Get the file another way, and pass its path."
    try:
        with urllib.request.urlopen(URL, timeout=30) as response:
            content = response.read(_LARGEST)
    except (OSError, http.client.HTTPException) as error:
        raise OSError(f"Cannot download {URL} ({error}). Are you offline? {remedy}") from None
    if hashlib.sha256(content).hexdigest() != SHA256:
        raise OSError(f"The download from {URL} has the wrong SHA-256, and was dropped. {remedy}")
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_write(path) as file:
        file.write(content)
    return path


def rig_record(path: str | os.PathLike[str] | None) -> Trajectory:
    record = read(_download() if path is None else path, u="u", y="th")
    if isinstance(record, list):
        raise ValueError(f"{path} has gaps, so it is not the rig's record. Pass the original file.")
    return record
