"""The files that the manual's examples name, all of one patient who is the default atlas."""

import re
import shutil
from pathlib import Path

import dicoms
import numpy as np
from nibabel.affines import from_matvec
from pydicom import uid
from rtdoses import write_rtdose
from scipy import ndimage

from fem_sibia.imaging.image import Image
from fem_sibia.imaging.pyramid import binned, padded
from fem_sibia.io.images.subjects import read_atlas
from fem_sibia.io.images.volumes import read_image, write_image

ROOT = Path(__file__).parents[1]
CENTRE = np.array([28.0, 10, 28])
TO_CT = from_matvec(np.eye(3), [10, -20, 150])


def write_clinic(folder, shift):
    """Add a patient at 2 mm, who is the atlas moved by `shift`, to a folder of quick inputs."""
    tissues = padded(binned(read_atlas(None).anatomy.tissues.cropped(), 2.0), 14.0)
    tissues = Image(tissues.data, from_matvec(np.eye(3), shift) @ tissues.affine)
    radius = np.linalg.norm(tissues.grid.points() - CENTRE, axis=-1)
    inside = tissues.data.sum(axis=3) > 0.5
    t1 = tissues.with_data(np.where(radius < 20, 55, inside * (tissues.data @ [70, 110, 25])))
    write_image(folder / "t1.nii.gz", t1)
    write_image(folder / "seg.nii.gz", t1.with_data(2 * (radius < 20) - (radius < 10)), labels=True)
    for old, new in ("moving", "abby"), ("fixed", "ernie"):
        write_image(folder / f"{new}.mgz", read_image(folder / f"{old}.nii.gz"))
    for place in "patients/one", "march":
        (folder / place).mkdir(parents=True)
        for name in "t1.nii.gz", "seg.nii.gz":
            shutil.copy(folder / name, folder / place)
    for place, size in ("dicom", 12), ("june", 24):
        dicoms.write_series(folder / place / "t1", t1)
        dicoms.write_rtstruct(
            folder / place / "rtstruct.dcm", {"GTV": dicoms.ball(CENTRE, size, 2)}
        )
    write_image(folder / "theirs.nii.gz", t1.with_data(radius < 26), labels=True)
    later = np.select([radius < 16, radius < 26], [3, 2])
    write_image(folder / "later_seg.nii.gz", t1.with_data(later), labels=True)
    write_image(folder / "fet.nii.gz", t1.with_data((t1.data > 0) * (1 + 2 / (1 + radius / 10))))
    write_dwi(folder, tissues)
    write_planning(folder, tissues)
    write_tables(folder)
    (folder / "demos").symlink_to(ROOT / "demos")


def write_dwi(folder, tissues):
    """Fluid is bright at b = 0 and diffuses fast, and white matter has fibres along y."""
    vectors = np.random.default_rng(0).normal(size=(13, 3))
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    values = np.array([0] + [1000] * 12)
    np.savetxt(folder / "dwi.bval", values[None], "%g")
    np.savetxt(folder / "dwi.bvec", vectors.T)
    diffusivities = 1e-3 * np.array([[0.8, 0.8, 0.8], [0.4, 1.4, 0.4], [3, 3, 3]])
    signals = np.exp(-values * (diffusivities @ vectors.T**2)) * [[120], [80], [250]]
    write_image(folder / "dwi.nii.gz", tissues.with_data(tissues.data @ signals))


def write_planning(folder, tissues):
    """A CT in a frame of its own, and a dose in that frame."""
    grid, inside = tissues.grid, tissues.data.sum(axis=3) > 0.5
    away = ndimage.distance_transform_edt(~inside, 2)
    units = np.select([inside, away < 7, away < 12], [tissues.data @ [40, 30, 5], 1000, 40], -1000)
    frame = {"FrameOfReferenceUID": "1.9.1"}
    values = {"Modality": "CT", "SOPClassUID": uid.CTImageStorage, "RescaleIntercept": -1010}
    ct = Image(units + 1000, TO_CT @ grid.affine)
    dicoms.write_series(folder / "dicom/ct", ct, description="ct", **values, **frame)
    shutil.copytree(folder / "dicom/ct", folder / "planning/ct")
    gray = 60 / (1 + (np.linalg.norm(grid.points() - CENTRE, axis=3) / 30) ** 12)
    write_rtdose(folder / "dose.dcm", ct.with_data(gray), **frame)


def write_tables(folder):
    """The two tables that the manual prints side by side."""
    block = re.search(r"```text\n(date,.*?)```", (ROOT / "docs/forecast.md").read_text(), re.S)
    tables = zip(*map(str.split, block[1].splitlines()), strict=True)
    for name, lines in zip(("visits", "treatments"), tables, strict=True):
        (folder / f"{name}.csv").write_text("\n".join(lines))
