"""Arrays from a .npz that may be damaged.

`numpy.load` allocates whatever an array's header asks for, and stops reading there, which may be
before the end at which the checksum is compared.
"""

import math
import zipfile

import numpy as np

from jaxpath._runtime.memory import require_memory

# `save` does not compress, so these bind only a file that was packed again.
_ALWAYS_UNPACKED = 1 << 28  # bytes
_MOST_EXPANSION = 100


def check_size(archive: zipfile.ZipFile, size: int, name: str) -> None:
    """Refuse a file of `size` bytes that says it holds too much."""
    unpacked = sum(member.file_size for member in archive.infolist())
    if unpacked > max(_ALWAYS_UNPACKED, _MOST_EXPANSION * size):
        raise ValueError(
            f"{name} has {size:,} bytes but would unpack to {unpacked:,}, over {_MOST_EXPANSION} "
            "times as many. It is damaged, or must be stored without compression."
        )
    require_memory(unpacked, name, "load it on a larger one", itemsize=1)


def check_sums(archive: zipfile.ZipFile) -> None:
    for member in archive.infolist():
        # Python unpacks other methods without heeding the size that was declared.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError(f"{member.filename} is packed by a method that .npz does not use")
    if (failed := archive.testzip()) is not None:
        raise ValueError(f"{failed} does not match its checksum")


def read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    member, npy = archive.getinfo(f"{name}.npy"), np.lib.format
    with archive.open(member) as stream:
        short = npy.read_magic(stream) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if short else npy.read_array_header_2_0)(
            stream
        )
        if math.prod(shape) * dtype.itemsize != member.file_size - stream.tell():
            raise ValueError(f"{name} does not have the bytes of {dtype} in shape {shape}")
        stream.seek(0)
        return npy.read_array(stream, allow_pickle=False)
