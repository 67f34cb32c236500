"""Accuracy and CPU time of the affine step and of the tissue estimate.

python benchmarks/subjects.py DATA affine|tissues

DATA holds abby, ernie and bert (brain.mgz, wmparc.mgz), sri24 and the glioma_* folders.
"""

import argparse
import tempfile
import time
from itertools import permutations
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fem_sibia.anatomy.tissues import estimate_tissues
from fem_sibia.imaging import intensity
from fem_sibia.imaging.image import Image
from fem_sibia.io.images import subjects
from fem_sibia.io.images.volumes import read_image, read_labels, write_image
from fem_sibia.registration import affine

HEALTHY = ("abby", "ernie", "bert")


def label_dice(matrix: NDArray, moving: Image, fixed: Image) -> float:
    placed = Image(moving.data, np.linalg.solve(matrix, moving.affine))
    return mean_dice(moving.data, fixed.data, placed.resampled(fixed.grid, nearest=True).data)


def mean_dice(moving: NDArray, fixed: NDArray, warped: NDArray) -> float:
    """The mean over the labels with at least 100 voxels in both images."""
    size = max(moving.max(), fixed.max()) + 1
    in_moving, in_fixed, in_warped, in_both = (
        np.bincount(x.ravel(), minlength=size)[1:]
        for x in (moving, fixed, warped, warped[warped == fixed])
    )
    large = np.minimum(in_moving, in_fixed) >= 100
    return float(np.mean(2 * in_both[large] / (in_fixed + in_warped)[large]))


def greedy_affine(moving: Image, fixed: Image) -> NDArray:
    from picsl_greedy import Greedy3D

    with tempfile.TemporaryDirectory() as work:
        write_image(f"{work}/m.nii", moving)
        write_image(f"{work}/f.nii", fixed)
        Greedy3D().execute(
            f"-threads 1 -V 0 -a -dof 12 -m NCC 2x2x2 -i {work}/f.nii {work}/m.nii "
            f"-o {work}/a.mat -ia-image-centers -n 100x50x0"
        )
        return np.loadtxt(f"{work}/a.mat")


def our_affine(moving: Image, fixed: Image) -> NDArray:
    return affine.align(*intensity.normalise(moving, fixed))


def compare_affine(data: Path) -> None:
    scans = {name: read_image(data / name / "brain.mgz").cropped(8) for name in HEALTHY}
    labels = {name: read_labels(data / name / "wmparc.mgz").cropped(8) for name in HEALTHY}
    our_affine(scans["abby"], scans["abby"])  # load the kernels
    for moving, fixed in permutations(HEALTHY, 2):
        line = f"{moving:>5} to {fixed:<5}"
        for method in (our_affine, greedy_affine):
            start = time.process_time()
            matrix = method(scans[moving], scans[fixed])
            seconds = time.process_time() - start
            dice = label_dice(matrix, labels[moving], labels[fixed])
            line += f"   {method.__name__} {dice:.4f} in {seconds:4.1f} s"
        print(line, flush=True)


def read_case(folder: Path) -> tuple[Image, Image, Image | None]:
    """The T1, the tumor, and the tissues that another program found."""
    if folder.name in HEALTHY:
        t1 = read_image(folder / "brain.mgz").cropped()
        labels = subjects.read_atlas(folder / "wmparc.mgz").anatomy.tissues
        return t1, t1.with_data(0 * t1.data), labels.resampled(t1.grid)
    t1, lesion = subjects.read_scans(folder / "t1.nii.gz", folder / "seg.nii.gz")
    tumor = lesion.tumor
    if subjects.find_scans(folder):
        return t1, tumor, None
    return t1, tumor, subjects.read_patient(folder).anatomy.tissues


def compare_tissues(data: Path) -> None:
    atlases = {"MNI152": subjects.read_atlas(None), "SRI24": subjects.read_atlas(data / "sri24")}
    for folder in [*sorted(data.glob("glioma_*")), *(data / name for name in HEALTHY)]:
        t1, tumor, reference = read_case(folder)
        for name, atlas in atlases.items():
            start = time.process_time()
            found = estimate_tissues(t1, tumor, atlas.anatomy).tissues.data
            line = f"{folder.name:<20}{name:<7}{time.process_time() - start:4.1f} s"
            for c, tissue in enumerate(("gm", "wm", "csf")):
                line += f"   {tissue} {found[..., c].sum() * t1.grid.voxel_volume / 1000:.0f} mL"
                if reference is not None:
                    a, b = found[..., c] >= 0.5, reference.data[..., c] >= 0.5
                    line += f" (Dice {2 * (a & b).sum() / (a.sum() + b.sum()):.2f})"
            print(line, flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("part", choices=("affine", "tissues"))
    arguments = parser.parse_args()
    {"affine": compare_affine, "tissues": compare_tissues}[arguments.part](arguments.data)
