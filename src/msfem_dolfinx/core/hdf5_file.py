"""Open a user's HDF5 file, also on a file system that has no locks."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import h5py


def open_hdf5(path: Path, **options: Any) -> h5py.File:
    """For reading. HDF5's own "best-effort" forgives ENOSYS, but neither ENOLCK nor errno 524.

    Its default comes first, since it refuses a file that the caller has open in another way.
    """
    try:
        return h5py.File(path, "r", **options)
    except BlockingIOError:  # locks work, and a writer has one
        raise
    except OSError:
        return h5py.File(path, "r", locking=False, **options)
