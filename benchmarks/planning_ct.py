"""`plan --ct` on a real CT, and on CTs that are made from two heads and moved by known motions."""

import subprocess
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from measure import FEM_SIBIA, Rows, main, run
from nibabel.affines import from_matvec
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial.transform import Rotation

from fem_sibia.errors import SolverError
from fem_sibia.imaging import pyramid
from fem_sibia.imaging.image import Grid, Image, transform
from fem_sibia.io.images.scans import read_scan
from fem_sibia.io.images.volumes import read_image, write_image
from fem_sibia.registration.seating import Seating
from fem_sibia.workflows.plan.ct import PlanningCT
from fem_sibia.workflows.plan.structures import ROIS

MILLIMETRES, DEGREES = 20, 15
SCANNERS = ((2.5, 4), (1.0, 10), (3.0, 20))
"""The slices' thickness, and the noise in Hounsfield units."""
STRANGERS = ("abby/brain.mgz", "ernie/brain.mgz", "glioma_du7294/t1.nii.gz")
LPS = np.array([-1, -1, 1])


def hounsfield(head: Image) -> Image:
    """From a T1 with its skull. No brain mask is used, since the alignment has one."""
    head = pyramid.padded(pyramid.binned(head, 1.0), 6)

    def depth(mask: NDArray) -> NDArray:
        return ndimage.distance_transform_edt(mask, head.grid.spacing)

    t1 = head.blurred(0.7).data
    deep = depth(ndimage.binary_fill_holes(t1 > 0.5 * t1.mean()))
    t1 = t1 / np.median(t1[deep > 0.6 * deep.max()])
    parts = ndimage.label(depth((t1 > 0.62) & (t1 < 1.35)) > 4)[0]
    near = depth(parts != np.bincount(parts[parts > 0]).argmax()) < 20
    away = depth(depth(ndimage.binary_fill_holes(near)) <= 13.5)
    kinds = [away == 0, (away < 5) | (away < 11) & (t1 < 0.45), t1 > 1.2, t1 > 0.25]
    brain, bone = np.interp(t1, [0.35, 0.75, 1.05], [6, 39, 29]), np.where(t1 > 0.7, 600, 1300)
    return head.with_data(np.select(kinds, [brain, bone, -90, 45], -1000).astype(np.float32))


def write_ct(folder: Path, units: Image, seed: int) -> NDArray:
    """On a couch, after the motion that is returned."""
    random, (thickness, noise) = np.random.default_rng(seed), SCANNERS[seed % len(SCANNERS)]
    axis, heading = (x / np.linalg.norm(x) for x in random.normal(size=(2, 3)))
    centre, motion = units.grid.corners().mean(axis=0), np.eye(4)
    motion[:3, :3] = Rotation.from_rotvec(DEGREES * axis, degrees=True).as_matrix()
    motion[:3, 3] = centre - motion[:3, :3] @ centre + MILLIMETRES * heading
    shape, affine = (320, 320, 2 * int(240 / thickness)), np.diag([-1, -1, thickness / 2, 1])
    affine[:3, 3] = centre - affine[:3, :3] @ shape / 2
    moved = Image(units.data + 1000, motion @ units.affine).blurred(0.5)
    stored = moved.resampled(Grid(shape, affine)).data.reshape(320, 320, -1, 2).mean(axis=3)
    stored[30:-30, -14:-10] = 1200
    stored = np.rint(stored + random.normal(24, noise, stored.shape)).clip(0).astype("u2")
    shared = {f"{x}UID": pydicom.uid.generate_uid() for x in ("StudyInstance", "SeriesInstance")}
    shared["FrameOfReferenceUID"] = pydicom.uid.generate_uid()
    folder.mkdir(parents=True, exist_ok=True)
    for old in folder.iterdir():
        old.unlink()
    for z in range(stored.shape[2]):
        made: Any = pydicom.Dataset()
        made.update(shared | {"SOPClassUID": pydicom.uid.CTImageStorage, "Modality": "CT"})
        made.ImagePositionPatient = [
            f"{x:.4f}" for x in LPS * transform(affine, [0, 0, 2 * z + 0.5])
        ]
        made.ImageOrientationPatient, made.PixelSpacing = [1, 0, 0, 0, 1, 0], [1, 1]
        made.RescaleSlope, made.RescaleIntercept = 1, -1024
        made.set_pixel_data(stored[..., z].T.copy(), "MONOCHROME2", 16)
        made.save_as(folder / f"{z}.dcm", enforce_file_format=True)
    return motion


def contour_errors(out: Path, motion: NDArray) -> dict[str, float]:
    """For each structure, the mean distance of its points, moved back, from its mask's surface."""
    written, errors = pydicom.dcmread(out / "rtstruct.dcm"), {}
    stems = {roi.name: stem for stem, roi in ROIS.items()}
    for roi, drawn in zip(written.StructureSetROISequence, written.ROIContourSequence, strict=True):
        file = next(
            x
            for part in (".", "organs", "scan")
            for x in out.glob(f"{part}/{stems[roi.ROIName]}.nii.gz")
        )
        mask = pyramid.padded(read_image(file).cropped(), 5)
        sides = mask.data == 0, mask.data > 0
        signed = np.subtract(*(ndimage.distance_transform_edt(x, mask.grid.spacing) for x in sides))
        signed -= np.sign(signed) * mask.grid.spacing.min() / 2
        points = np.concatenate([np.reshape(x.ContourData, (-1, 3)) for x in drawn.ContourSequence])
        back = transform(np.linalg.inv(motion), LPS * points.astype(float))
        errors[roi.ROIName] = float(abs(mask.with_data(signed).sample(back)).mean())
    return errors


def aligned(ct: PlanningCT, scan: Path, brain: Image, motion: NDArray) -> dict[str, Any]:
    """The share that the CT confirms, and the distance from a `motion` or why it is refused."""
    matrix = ct.placed(scan, brain)
    points = transform(brain.affine, np.argwhere(brain.data > 0))
    errors = np.linalg.norm(transform(matrix - motion, points), axis=1)
    row = judged(ct, brain, matrix)
    return row if row["refused"] else row | {"mean mm": errors.mean(), "worst mm": errors.max()}


def judged(ct: PlanningCT, brain: Image, matrix: NDArray) -> dict[str, Any]:
    none = brain.with_data(0 * brain.data)
    try:
        return {"confirmed": ct.checked(matrix, brain, none)["ct_confirmed"], "refused": ""}
    except SolverError as error:
        found = Seating.of(
            brain, none, Image(ct.image.data, np.linalg.solve(matrix, ct.image.affine))
        )
        return {"confirmed": found.confirmed, "refused": str(error).split(": ")[1].split(";")[0]}


def rows(data: Path, head: Path, words: list[Any], out: Path) -> Rows:
    units, ct, plan = hounsfield(read_image(head)), out / "ct", out / "plan"
    motion = write_ct(ct, units, 0)
    quick = "--resolution", 4, "--no-estimate", "--force", "-q"
    run(*FEM_SIBIA, "plan", *words, "--ct", ct, *quick, "-o", plan)
    said = subprocess.run(["dciodvfy", plan / "rtstruct.dcm"], capture_output=True, text=True)
    worst = max(contour_errors(plan, motion).values())
    yield {"errors": said.stderr.count("Error"), "worst structure's mean mm": worst}
    brain = read_image(stripped := plan / "scan/brain.nii.gz")
    for seed in range(1, 1 + len(SCANNERS)):
        motion = write_ct(other := out / "other_ct", units, seed)
        own = PlanningCT.read(other)
        for scan in (head, stripped):
            yield {"scan": f"{scan.name}, CT {seed}"} | aligned(own, scan, brain, motion)
    write_image(out / "mirrored.nii", brain.with_data(brain.data[::-1]))
    for scan in (out / "mirrored.nii", *(data / name for name in STRANGERS)):
        yield {"scan": scan.parent.name} | aligned(own, scan, read_scan(scan), motion)


def moved(data: Path, out: Path) -> Rows:
    """Each head gets one whole plan, and further CTs are only aligned. It needs dciodvfy."""
    case, colin = data / "dicom_vs001", data / "afids/colin27_t1.nii.gz"
    grid = read_image(colin).grid
    ball = np.linalg.norm(grid.points() - [30, 10, 30], axis=3) < 15
    write_image(out / "ball.nii.gz", Image(ball, grid.affine), labels=True)
    heads: dict[Path, list[Any]] = {
        case / "t1": [case / "t1", "--seg", case / "rtstruct.dcm", "--roi", "TV"],
        colin: [colin.with_name("colin27_t1_brain.nii.gz"), "--seg", out / "ball.nii.gz"],
    }
    names = "scan", "errors", "worst structure's mean mm", "mean mm", "worst mm", "confirmed"
    for head, words in heads.items():
        for row in rows(data, head, words, out / head.parent.name):
            yield {"head": head.parent.name} | dict.fromkeys((*names, "refused"), "") | row


def real(data: Path, _out: Path) -> Rows:
    """A real CT, with its patient's visits and with wrong brains. Distances are from the first."""
    ct, visits = PlanningCT.read(data / "proteas/ct"), sorted(data.glob("proteas/*/t1.nii.gz"))
    brain, blank = (
        read_scan(visits[0]),
        dict.fromkeys(("scan", "confirmed", "mean mm", "worst mm"), ""),
    )
    matrix = ct.placed(visits[0], brain)
    for scan in (*visits, *sorted(data.glob("brats2021/*/*_t1.nii.gz"))):
        yield blank | {"scan": scan.parent.name} | aligned(ct, scan, read_scan(scan), matrix)
    noise = np.random.default_rng(0).normal(0, 10, ct.image.grid.shape).astype(np.float32)
    others = {
        "CT with 10 HU more noise": ct.image.with_data(ct.image.data + noise),
        "CT with every second slice": ct.image.resampled(
            Grid(ct.image.data[..., ::2].shape, ct.image.affine @ np.diag([1, 1, 2, 1]))
        ),
        "mirrored CT": ct.image.with_data(ct.image.data[::-1]),
    }
    for name, image in others.items():
        yield blank | {"scan": name} | aligned(PlanningCT(ct.path, image), visits[0], brain, matrix)
    centre = transform(brain.affine, np.argwhere(brain.data > 0).mean(axis=0))
    for name, axis in zip("xyz", np.eye(3), strict=True):
        turn = Rotation.from_rotvec(4 * axis, degrees=True).as_matrix()
        wrong = {
            f"3 mm along {name}": from_matvec(np.eye(3), 3 * axis),
            f"4° about {name}": from_matvec(turn, centre - turn @ centre),
        }
        for words, motion in wrong.items():
            yield blank | {"scan": words} | judged(ct, brain, matrix @ motion)


if __name__ == "__main__":
    main(__doc__, moved, real)
