"""`register` from a T2 or a FLAIR to the same patient's T1, under a known smooth map."""

import sys
from pathlib import Path

import nibabel as nib
import numpy as np
from measure import Rows, main, ours, run, scans
from numpy.typing import NDArray
from scipy import ndimage

MEAN_MM, WIDTH_MM = 4.0, 25.0
GREEDY = """
import sys
from picsl_greedy import Greedy3D
moving, fixed, out, smoothing = sys.argv[1:]
images = f"-m NMI -i {fixed} {moving}"
for step in (
    f"-a -dof 12 {images} -o {out}.mat -ia-identity -n 100x50x0",
    f"{images} -it {out}.mat -o {out}.nii -wp 0 -n 100x50x10 {smoothing}",
    f"-rf {fixed} -rc {out}.nii -wp 0 -r {out}.nii {out}.mat",
):
    Greedy3D().execute(f"-threads 2 -V 0 {step}")
"""


def make(case: Path, out: Path) -> tuple[NDArray, NDArray]:
    """Write the deformed T1 and the other scans, cropped; return the brain and its map in RAS."""
    names = ("t1", "t2", "flair")
    images = {n: nib.Nifti1Image.from_filename(case / f"{case.name}_{n}.nii.gz") for n in names}
    (tight,) = ndimage.find_objects((images["t1"].get_fdata() > 0).view(np.uint8))
    box = tuple(slice(max(axis.start - 10, 0), axis.stop + 10) for axis in tight)
    images = {name: scan.slicer[box] for name, scan in images.items()}
    t1, affine = images["t1"].get_fdata(dtype=np.float32), images["t1"].affine
    noise = np.random.default_rng(int(case.name[-5:])).normal(size=(3, *t1.shape)).astype("f4")
    field = ndimage.gaussian_filter(noise, WIDTH_MM, axes=(1, 2, 3), mode="wrap")
    field *= MEAN_MM / np.linalg.norm(field[:, t1 > 0], axis=0).mean()
    deformed = ndimage.map_coordinates(t1, np.indices(t1.shape) + field, order=1)
    out.mkdir(parents=True, exist_ok=True)
    for name, scan in (images | {"t1": nib.Nifti1Image(deformed, affine)}).items():
        nib.save(scan, out / f"{name}.nii")
    return deformed > 0, field[:, deformed > 0].T @ affine[:3, :3].T


def error(warp: Path, brain: NDArray, true: NDArray) -> float:
    found = nib.Nifti1Image.from_filename(warp).get_fdata()[brain, 0] * [-1, -1, 1]
    return float(np.linalg.norm(found - true, axis=1).mean())


def deformed(data: Path, out: Path) -> Rows:
    """Beside greedy with mutual information, and a far stronger smoothing than its own."""
    for case in sorted(scan.parent for scan in data.glob("brats2021/*/*_t2.nii.gz")):
        folder = out / case.name
        brain, true = make(case, folder)
        for name in ("t2", "flair"):
            pair = folder / f"{name}.nii", folder / "t1.nii"
            ours(folder / name, "register", *pair)
            run(sys.executable, "-c", GREEDY, *pair, folder / "greedy", "-s 15mm 1mm")
            warps = {"mm": folder / name / "warp.nii.gz", "greedy's": folder / "greedy.nii"}
            yield {"case": f"{case.name} {name}"} | {x: error(warps[x], brain, true) for x in warps}


def aligned(data: Path, out: Path) -> Rows:
    """The mean movement of a FLAIR that is aligned with its T1 already."""
    for flair in (*sorted(data.glob("brats2021/*/*flair.*")), *data.glob("ucsf*/flair.*")):
        t1 = scans(flair.parent)[0]
        ours(out / "run", "register", flair, t1)
        brain = nib.Nifti1Image.from_filename(t1).get_fdata() > 0
        yield {"case": flair.parent.name, "mm": error(out / "run/warp.nii.gz", brain, np.zeros(3))}


if __name__ == "__main__":
    main(__doc__, deformed, aligned)
