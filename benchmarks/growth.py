"""The tumor model and its mass effect, on real patients and on brains displaced by a known map."""

import json
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import simulated
from measure import Rows, main, metrics, ours, scans
from scipy import ndimage
from scores import maps, midlines
from scores.tumors import Patient

from fem_sibia.imaging.anatomy import T1_CONTRAST
from fem_sibia.io.images.fields import read_field
from fem_sibia.io.images.subjects import read_atlas
from fem_sibia.io.images.volumes import write_image

PUSHED = {"ernie": 4027, "abby": 3029, "bert": 4015}
PLACES = {"abby": (7, 4028, 3011, 49, 3030), "bert": (46, 3027, 4029, 3024, 4015)}
"""FreeSurfer's labels: the cerebellum's white matter, the thalamus, and that of every lobe."""
UNSEEN = ("*00006", "*00008", "*01148", "*00055*", "*00285*", "../ucsf_pdgm_0004")
MASS_EFFECT = ("displaced_ml", "largest_push_mm", "midline_shift_mm", "simulated_midline_shift_mm")
SHIFTED = (*UNSEEN, "../brats2021/*01477", "../brats2021/*01481")
"""The herniation's force was chosen on none of these, but its fit to the shift on three."""


def estimate(data: Path, out: Path) -> Rows:
    """The fit beside plain geometry and beside `fit`, on patients that no default was chosen on."""
    for case in (next(data.glob(f"gliomas/{x}")) for x in UNSEEN):
        (t1, seg), found = scans(case), {}
        words = "--t1", t1, "--seg", seg, "--scheme", "brats2021", "--estimate"
        for command in ("couple", "fit"):
            folder = out / f"{case.name}_{command}"
            ours(folder, command, *words, "--no-intervals", "--no-profile")
            found[command] = Patient(t1, seg).fit(folder / "tumor.nii.gz")
            found[command]["on_bound"] = len(metrics(folder)["on_bound"])
        alone = {f"fit's {name}": found["fit"][name] for name in ("whole", "core")}
        yield {"case": case.name} | found["couple"] | alone


def midline(data: Path, out: Path) -> Rows:
    """The midline shift, which the herniation is fitted to, and the ventricles, which it is not.

    The last two columns are the ventricles' simulated ratio, and that ratio without herniation.
    """
    for case in (next(data.glob(f"gliomas/{x}")) for x in SHIFTED):
        (t1, seg), run = scans(case), out / case.name
        ours(run, "couple", "--t1", t1, "--seg", seg, "--scheme", "brats2021")
        found = metrics(run)
        row = {"case": case.name, "reported": found["midline_shift_mm"]} | midlines.shift(run)
        row |= {"share": row["simulated_mm"] / row["shift_mm"], "herniation": found["herniation"]}
        row["ventricles"] = midlines.seen_ventricles(run)
        parameters = json.loads((run / "parameters.json").read_text())
        for name, change in ("simulated", {}), ("by swelling", {"herniation": 0}):
            (out / "parameters.json").write_text(json.dumps(parameters | change))
            ours(out / "grown", "grow", out / "parameters.json", "--resolution", 2)
            row[name] = midlines.simulated_ventricles(out / "grown")
        yield row


def pushed(data: Path, out: Path) -> Rows:
    """The map's error in and around a tumor that pushed by another law than ours.

    A case that is in the folder already, as from another simulator, is taken as it is.
    """
    for subject, near in PUSHED.items():
        case = out / subject
        if not (case / "truth.npz").exists():
            simulated.pushed(data / subject, near, case)
        for atlas in [case / "healthy", *[Path("template:mni152")] * (subject == "bert")]:
            for flag in ("--mass-effect", "--no-mass-effect"):
                ours(run := case / "run", "couple", case / "patient", "--atlas", atlas, flag)
                errors = maps.pushed(run, case) if atlas == case / "healthy" else _in_atlas(case)
                row = {"case": f"{subject}, {atlas.name}, {flag}"} | errors
                yield row | {
                    name: metrics(run).get(name, "") for name in (*MASS_EFFECT, "dice_tumor")
                }


def _in_atlas(case: Path) -> dict[str, float]:
    """No true map leads to another brain. That of the same brain before its tumor stands in."""
    if not (before := case / "before").exists():
        both = _scan_of(None, case / "atlas.nii"), _scan_of(case / "healthy", case / "healthy.nii")
        ours(before, "register", *both)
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


def still(data: Path, out: Path) -> Rows:
    """The mass effect found of a ball painted into a healthy brain, where nothing has moved."""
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
            ours(folder, "couple", *words, "--scheme", "brats2023", "--resolution", 2)
            found = metrics(folder)
            row = {"case": folder.name} | {name: found[name] for name in MASS_EFFECT}
            yield row | {"interval": np.round(found["intervals"]["displaced_ml"], 1)}


if __name__ == "__main__":
    main(__doc__, estimate, midline, pushed, still)
