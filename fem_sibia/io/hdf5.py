"""h5py, imported so that it also works after DOLFINx.

The DOLFINx wheel makes the symbols of its own HDF5 visible to the whole process. A plain import of
h5py then binds to them, in place of the other version that it ships, and fails.
"""

import ctypes
import os
import sys
from importlib import import_module
from types import ModuleType


def _import_h5py() -> ModuleType:
    flags = sys.getdlopenflags()
    if hasattr(ctypes.CDLL(None), "H5open"):
        sys.setdlopenflags(flags | getattr(os, "RTLD_DEEPBIND", 0))
    try:
        return import_module("h5py")
    finally:
        sys.setdlopenflags(flags)


File = _import_h5py().File
