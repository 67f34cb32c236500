"""One run of greedy, as a process that reads our inputs and writes both warps as we do.

    python benchmarks/peer.py MOVING FIXED OUT

MOVING and FIXED are two scans, or the folders of an atlas and a patient: it then
matches the three tissues outside the observed tumor. Every image is cropped to its brain first.
"""

import os
import sys
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np

THREADS = len(os.sched_getaffinity(0))
TISSUES = ("gm", "wm", "csf")


def stage(source: Path, folder: Path) -> Path:
    """Write the cropped images of a subject, and an empty one on its whole grid."""
    folder.mkdir()
    files = {"scan": source}
    if source.is_dir():
        files = {n: f for n in (*TISSUES, "tumor") if (f := source / f"{n}.nii.gz").exists()}
    affine = nib.load(next(iter(files.values()))).affine  # type: ignore[attr-defined]
    images = {n: np.squeeze(nib.load(f).get_fdata(dtype=np.float32)) for n, f in files.items()}  # type: ignore[attr-defined]
    total = np.add.reduce(list(images.values()))
    if source.is_dir():
        images |= {"brain": total, "healthy": (images.get("tumor", 0 * total) < 0.5).astype("f4")}
    box = tuple(slice(max(index.min() - 8, 0), index.max() + 9) for index in np.nonzero(total > 0))
    for name, data in images.items():
        nib.Nifti1Image(data, affine).slicer[box].to_filename(folder / f"{name}.nii")
    nib.Nifti1Image(0 * total, affine).to_filename(folder / "grid.nii")
    return folder


def greedy(moving: Path, fixed: Path, work: Path, out: Path) -> None:
    from picsl_greedy import Greedy3D

    def call(*options: str) -> None:
        Greedy3D().execute(f"-threads {THREADS} -V 0 " + " ".join(options))

    def pairs(*names: str) -> str:
        return " ".join(f"-i {fixed}/{name}.nii {moving}/{name}.nii" for name in names)

    coarse = detailed = f"-m NCC 2x2x2 {pairs('scan')}"
    if (fixed / "tumor.nii").exists():
        coarse, detailed = (
            f"-m SSD {pairs('brain')}",
            f"-m SSD -gm {fixed}/healthy.nii {pairs(*TISSUES)}",
        )
    matrix, field, back = work / "affine.mat", work / "field.nii", work / "back.nii"
    call("-a -dof 12 -ia-image-centers -n 100x50x0", coarse, f"-o {matrix}")
    call("-n 100x50x10 -wp 0", detailed, f"-it {matrix} -o {field}")
    call(f"-iw {field} {back} -exp 4 -wp 0")
    call(f"-rf {fixed}/grid.nii -wp 0 -rc {out}/warp.nii.gz -r {field} {matrix}")
    call(f"-rf {moving}/grid.nii -wp 0 -rc {out}/inverse_warp.nii.gz -r {matrix},-1 {back}")


if __name__ == "__main__":
    moving, fixed, out = map(Path, sys.argv[1:])
    out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        work = Path(folder)
        greedy(stage(moving, work / "moving"), stage(fixed, work / "fixed"), work, out)
