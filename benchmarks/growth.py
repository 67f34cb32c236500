"""The tumor model and its push, on real patients and on brains pushed by a known map.

    python benchmarks/growth.py DATA TOOLS estimate|pushed|still|overlap -o OUT

DATA holds the patients, sri24 and the labelled subjects. TOOLS holds the
independent scorers, score_growth.py and pushed_brain.py.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from measure import FEM_SIBIA, metrics, run, score, table
from scipy import ndimage

from fem_sibia.imaging.anatomy import T1_CONTRAST
from fem_sibia.io.images.fields import read_field
from fem_sibia.io.images.subjects import read_atlas
from fem_sibia.io.images.volumes import write_image

Rows = Iterator[dict[str, Any]]

PUSHED = {"ernie": 4027, "abby": 3029, "bert": 4015}
PLACES = {"abby": (7, 4028, 3011, 49, 3030), "bert": (46, 3027, 4029, 3024, 4015)}
"""FreeSurfer's labels: the cerebellum's white matter, the thalamus, and that of every lobe."""
UNSEEN = ("*00006", "*00008", "*01148", "*00055*", "*00285*", "../ucsf_pdgm_0004")
STRONG = ("01477", "01478", "01484")
PUSH = ("displaced_ml", "largest_push_mm", "midline_shift_mm")


def couple(patient: Path, out: Path, *words: object) -> dict[str, Any]:
    return run(*FEM_SIBIA, "couple", patient, "-o", out, "--force", "--quiet", *words) | metrics(
        out
    )


def estimate(data: Path, tools: Path, out: Path) -> Rows:
    """The fit beside plain geometry and beside `fit`, on patients that no default was chosen on."""
    for case in (next(data.glob(f"gliomas/{x}")) for x in UNSEEN):
        seg, t1 = (next(case.glob(f"*{name}.nii.gz")) for name in ("seg", "t1"))
        words = "--t1", t1, "--seg", seg, "--scheme", "brats2021", "--estimate", "--force"
        for command in ("couple", "fit"):
            folder = out / f"{case.name}_{command}"
            run(*FEM_SIBIA, command, *words, "--no-intervals", "--quiet", "-o", folder)
            row: dict[str, Any] = {"case": folder.name}
            row |= score(tools / "score_growth.py", "fit", folder / "tumor.nii.gz", seg, t1)
            yield row | {n: metrics(folder)[n] for n in ("rho", "total_diffusivity", "on_bound")}


def pushed(data: Path, tools: Path, out: Path) -> Rows:
    """The map's error in and around a tumor that pushed by another law than ours."""
    tool = tools / "pushed_brain.py"
    for subject, near in PUSHED.items():
        case = out / subject
        if not (case / "truth.npz").exists():
            score(tool, "make", data / subject, case, "--near", near)
        for flag in ("--mass-effect", "--no-mass-effect"):
            found = couple(case / "patient", case / "run", "--atlas", case / "healthy", flag)
            row: dict[str, Any] = {"case": f"{subject} {flag}"}
            row |= score(tool, "score", case / "run/warp.nii.gz", case)
            yield row | {name: found.get(name, "") for name in (*PUSH, "dice_tumor")}
        for flag in ("--mass-effect", "--no-mass-effect") * (subject == "bert"):
            found = couple(case / "patient", case / "run", flag)
            row = {"case": f"{subject} {flag}, MNI152"} | _errors_in_atlas(case)
            yield row | {name: found.get(name, "") for name in (*PUSH, "dice_tumor")}


def _errors_in_atlas(case: Path) -> dict[str, float]:
    """No true map leads to another brain. That of the same brain before its tumor stands in."""
    if not (before := case / "before").exists():
        scans = _scan_of(None, case / "atlas.nii"), _scan_of(case / "healthy", case / "healthy.nii")
        run(*FEM_SIBIA, "register", *scans, "-o", before, "--quiet")
    found, known = (read_field(folder / "warp.nii.gz") for folder in (case / "run", before))
    truth, affine = np.load(case / "truth.npz"), _load(case / "patient/seg.nii.gz").affine
    errors = {}
    for name in ("core", "oedema", "shell"):
        now = nib.affines.apply_affine(affine, np.argwhere(truth[f"{name}_mask"]))
        then = truth[f"{name}_points"]
        apart = now + found.sample(now) - then - known.sample(then)
        errors[f"{name}_error_mm"] = float(np.linalg.norm(apart, axis=1).mean())
    return errors


def _scan_of(atlas: Path | None, path: Path) -> Path:
    tissues = read_atlas(atlas).anatomy.tissues
    write_image(path, tissues.with_data(tissues.data @ T1_CONTRAST))
    return path


def _load(path: Path) -> Any:
    return nib.load(path)


def still(data: Path, tools: Path, out: Path) -> Rows:
    """The push that is found of a ball painted into a healthy brain, where nothing has moved."""
    for subject, places in PLACES.items():
        image = _load(data / subject / "wmparc.mgz")
        labels = np.asarray(image.dataobj)
        depth = ndimage.distance_transform_edt(labels > 0)
        for place, radius in zip(places, (12, 18, 15, 12, 15), strict=True):
            centre = np.unravel_index((depth * (labels == place)).argmax(), labels.shape)
            away = np.sqrt(
                sum((x - c) ** 2 for x, c in zip(np.ogrid[:256, :256, :256], centre, strict=True))
            )
            seg = np.select([away <= 0.6 * radius, away <= radius], [3, 2]) * (labels > 0)
            nib.save(nib.Nifti1Image(seg.astype(np.uint8), image.affine), out / "ball.nii.gz")
            words = "--t1", data / subject / "brain.mgz", "--seg", out / "ball.nii.gz"
            folder = out / f"{subject}_{place}"
            more = "--scheme", "brats2023", "--resolution", 2, "--force", "--quiet"
            run(*FEM_SIBIA, "couple", *words, *more, "-o", folder)
            found = metrics(folder)
            row = {"case": folder.name} | {name: found[name] for name in PUSH}
            yield row | {"interval": np.round(found["intervals"]["displaced_ml"], 1)}


def overlap(data: Path, tools: Path, out: Path) -> Rows:
    """What the push does to the overlap of healthy tissue, where the mass effect is strong."""
    for number in STRONG:
        for flag in ("--mass-effect", "--no-mass-effect"):
            found = couple(data / f"brats2021/BraTS2021_{number}", out / f"{number}{flag}", flag)
            names = ("dice_brain", "dice_csf", "dice_tumor", "sd_log_det", *PUSH, "seconds")
            yield {"case": f"{number} {flag}"} | {name: found.get(name, "") for name in names}


if __name__ == "__main__":
    parts = {part.__name__: part for part in (estimate, pushed, still, overlap)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("tools", type=Path)
    parser.add_argument("part", choices=parts)
    parser.add_argument("-o", "--out", type=Path, required=True)
    given = parser.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    table(parts[given.part](given.data, given.tools, given.out))
