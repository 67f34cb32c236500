"""`register` as users meet it: beside other work, with empty caches, and with a pial surface.

python benchmarks/conditions.py DATA -o OUT
"""

import argparse
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from statistics import median
from typing import Any
from unittest import mock

import nibabel as nib
import numpy as np
from measure import FEM_SIBIA, run, table

SPINNING = "while True: pass"
THREADED = "import numpy\na = numpy.ones((900, 900))\nwhile True: a @ a"


@contextmanager
def beside(program: str) -> Iterator[None]:
    """Two other processes, which run some Python for ever."""
    others = [subprocess.Popen([sys.executable, "-c", program]) for _ in range(2)]
    try:
        yield
    finally:
        for other in others:
            other.kill()
            other.wait()


def write_surface(labels: Path, path: Path) -> int:
    """The outside of the left hemisphere's white matter and cortex. Returns its vertices."""
    from scipy import ndimage
    from vtkmodules.util import numpy_support
    from vtkmodules.vtkCommonDataModel import vtkImageData
    from vtkmodules.vtkFiltersCore import vtkFlyingEdges3D

    image: Any = nib.load(labels)
    values, volume = np.asarray(image.dataobj), vtkImageData()
    inside = np.isin(values // 1000, (1, 3)) | np.isin(values, (2, 4, 10, 11, 12, 13, 5001))
    smooth = ndimage.gaussian_filter(inside.astype(np.float32), 0.5)
    volume.SetDimensions(*smooth.shape)
    volume.GetPointData().SetScalars(numpy_support.numpy_to_vtk(smooth.ravel("F"), deep=True))
    contour = vtkFlyingEdges3D()
    contour.SetInputData(volume)
    contour.SetValue(0, 0.7)
    contour.Update()
    points = numpy_support.vtk_to_numpy(contour.GetOutput().GetPoints().GetData())
    cells = numpy_support.vtk_to_numpy(contour.GetOutput().GetPolys().GetConnectivityArray())
    placed = nib.affines.apply_affine(image.header.get_vox2ras_tkr(), points)
    nib.freesurfer.write_geometry(path, placed, cells.reshape(-1, 3))
    return len(points)


def rows(data: Path, out: Path) -> Iterator[dict[str, Any]]:
    def register(name: str = "a") -> float:
        scans = (data / subject / "brain.mgz" for subject in ("abby", "ernie"))
        return run(*FEM_SIBIA, "register", *scans, "-o", out / name, "--force", "-q")["seconds"]

    def row(condition: str, seconds: float) -> dict[str, Any]:
        return {"condition": condition, "seconds": seconds, "ratio": round(seconds / alone, 2)}

    alone = median(register() for _ in range(3))
    yield row("alone", alone)
    with ThreadPoolExecutor(2) as pool:
        yield row("two at once", max(pool.map(register, "ab")))
    for name, program in ("busy", SPINNING), ("threaded", THREADED):
        with beside(program):
            yield row(f"beside two {name} processes", register())
    with (
        tempfile.TemporaryDirectory() as empty,
        mock.patch.dict(os.environ, FEM_SIBIA_CACHE=empty, XDG_CACHE_HOME=empty),
    ):
        yield row("with empty caches", register())
    count = write_surface(data / "abby/wmparc.mgz", out / "lh.pial")
    words = ["transfer", out / "a", out / "lh.pial", "--frame", "tkr", "-o", out / "moved.vtu"]
    seconds = min(run(*FEM_SIBIA, *words, "--force", "-q")["seconds"] for _ in range(2))
    yield row(f"`transfer` of a surface of {count:,} vertices", seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("-o", "--out", type=Path, required=True)
    given = parser.parse_args()
    table(rows(given.data, given.out))


if __name__ == "__main__":
    main()
