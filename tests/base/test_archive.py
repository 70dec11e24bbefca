import io
import zipfile

import numpy as np
import pytest

from lpvdpc_jax.base.archive import read_archive, write_archive
from lpvdpc_jax.logs.reader import read_log

# Longer than zipfile reads ahead, which would test the checksum by chance.
ARRAYS = dict(zip(("array1", "array3"), np.random.default_rng(0).random((2, 1200)), strict=True))


def flips(path):
    """Turn each bit in turn, but of the arrays' values only a few."""
    good = path.read_bytes()
    values = {
        good.index(array.tobytes()) + k for array in ARRAYS.values() for k in range(array.nbytes)
    }
    with open(path, "r+b", buffering=0) as file:
        for at in (at for at in range(len(good)) if at not in values or at % 500 == 0):
            for bit in (*(1 << np.arange(8)).tolist(), 0):
                file.seek(at)
                file.write(bytes([good[at] ^ bit]))
                if bit:
                    yield at, bit


def test_a_flipped_bit_is_called_damage_or_changes_nothing(tmp_path):
    write_archive(path := tmp_path / "a.npz", "study", 1, {}, ARRAYS)
    refused = []
    for place in flips(path):
        try:
            header, arrays = read_archive(path, "study", 1)
        except ValueError as error:
            assert str(error).startswith(f"{path} is truncated or damaged"), place
            refused.append(place)
        else:
            assert header == {"format": "lpvdpc-jax study", "version": 1}, place
            assert list(arrays) == list(ARRAYS), place
            assert all(np.array_equal(arrays[name], ARRAYS[name]) for name in ARRAYS), place
    assert (0, 1) in refused


def test_a_log_whose_arrays_would_shift_is_refused(tmp_path):
    np.savez(path := tmp_path / "a.npz", **ARRAYS)
    data = bytearray(path.read_bytes())
    data[data.index(b"\x93NUMPY") + 8] ^= 16  # The length of the array's header.
    path.write_bytes(data)
    with pytest.raises(ValueError, match="damaged"):
        read_log(path, u=0, y=1)


def test_an_archive_that_was_packed_again_still_opens(tmp_path):
    write_archive(path := tmp_path / "a.npz", "study", 1, {}, ARRAYS)
    old = zipfile.ZipFile(io.BytesIO(path.read_bytes()))
    with old, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new:
        new.comment = b"from the plant"
        for name in old.namelist()[::-1]:
            new.writestr(name, old.read(name))
    np.testing.assert_equal(read_archive(path, "study", 1)[1], ARRAYS)
