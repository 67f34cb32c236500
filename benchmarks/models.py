"""Other models than the default: their cost, what they recover, and their fit to real labels."""

import json
from pathlib import Path

import numpy as np
from growth import UNSEEN
from measure import Rows, main, metrics, ours, scans
from numpy.typing import NDArray
from scipy import ndimage
from scores import dice, least

from fem_sibia.imaging.anatomy import Anatomy
from fem_sibia.io.images.subjects import read_atlas
from fem_sibia.io.images.volumes import read_image, read_labels
from fem_sibia.workflows.tumor.patients import write_anatomy

QUICK = "--estimate", "--no-intervals", "--no-profile"
LABELS = {"oedema": 2, "enhancing": 4, "necrosis": 1}
LOGISTIC = "import fem_sibia\nforms = fem_sibia.Forms(reaction=lambda u: u - u * u)\n"
RICHARDS = """import fem_sibia as fs
theta = fs.Parameter(1, bounds=(0.2, 5))
forms = fs.Forms(reaction=lambda c, theta: c * (1 - c**theta), parameters={"theta": theta})
"""


def necrosis(data: Path, out: Path) -> Rows:
    """The Dice of each label at equal volume, on patients that no default was chosen on.

    The controls are one species cut at three levels, and the depth in the true whole tumor.
    """
    for case in (next(data.glob(f"gliomas/{x}")) for x in UNSEEN):
        (t1, seg), one, two = scans(case), out / f"{case.name}_one", out / f"{case.name}_two"
        labels = read_labels(seg).data
        if not np.isin([LABELS["necrosis"], LABELS["enhancing"]], labels).all():
            continue
        ours(one, "fit", "--t1", t1, "--seg", seg, "--scheme", "brats2021", *QUICK)
        cost = ours(two, "fit", one / "patient", "--model", "necrosis", *QUICK)
        c = read_image(one / "tumor.nii.gz").data
        living, dead = (
            read_image(two / f"species_{x}.nii.gz").data for x in ("living", "necrotic")
        )
        depth = ndimage.distance_transform_edt(labels > 0)
        row = _by_label(labels, living + dead, dead, "") | _by_label(labels, c, c, ", one species")
        row |= _by_label(labels, depth, depth, ", depth")
        yield {"case": case.name} | row | metrics(two)["parameters"] | {"seconds": cost["seconds"]}


def _by_label(labels: NDArray, density: NDArray, dead: NDArray, suffix: str) -> dict[str, float]:
    """The densest voxels are the whole tumor and its core, of which the deadest are necrosis."""
    whole = least(-density, np.count_nonzero(labels))
    core = least(-density, np.count_nonzero(labels[labels != LABELS["oedema"]]))
    necrotic = least(np.where(core, -dead, np.inf), np.count_nonzero(labels == LABELS["necrosis"]))
    parts = {"oedema": whole & ~core, "enhancing": core & ~necrotic, "necrosis": necrotic}
    return {name + suffix: dice(part, labels == LABELS[name]) for name, part in parts.items()}


def richards(data: Path, out: Path) -> Rows:
    """The exponent θ of c(1 − c^θ), which shapes the front."""
    (file := out / "richards.py").write_text(RICHARDS)
    return _recovered(data, out, file, [(10, 0.5), (10, 1.5), (10, 3)])


def allee(data: Path, out: Path) -> Rows:
    """Allee's θ, which a front hardly tells from ρ and k."""
    return _recovered(data, out, "allee", [(12 / (x + 0.3), x) for x in (0.15, 0.3, 0.6)])


def _recovered(data: Path, out: Path, model: object, truths: list[tuple[float, float]]) -> Rows:
    """From concentrations in three real brains, grown on the fit's mesh or on a finer one."""
    for brain, (rho, theta) in zip(("abby", "ernie", "bert"), truths, strict=True):
        tissues = read_atlas(data / brain / "wmparc.mgz").anatomy.tissues.cropped()
        write_anatomy(folder := out / brain, Anatomy(tissues))
        depth, points = ndimage.distance_transform_edt(tissues.data[..., 1]), tissues.grid.points()
        upper = points[..., 2] > np.median(points[depth > 0, 2])
        centre = points.reshape(-1, 3)[(depth * upper).argmax()].tolist()
        true = {"format_version": 4, "parameters": {"theta": theta}}
        true |= {"rho": rho, "diffusivity": 40, "atlas": brain}
        true |= {"grey_growth": 1, "grey_diffusion": 0.25, "sulci": 0.7}
        true |= {"seed": [{"centre": centre, "sigma": 2, "weight": 1}]}
        (out / "true.json").write_text(json.dumps(true))
        for mesh in 2, 1:
            ours(out / "grown", "grow", out / "true.json", "--model", model, "--resolution", mesh)
            (out / "grown/tumor.nii.gz").replace(folder / "tumor.nii.gz")
            ours(out / "run", "fit", folder, "--model", model, *QUICK)
            (folder / "tumor.nii.gz").unlink()
            row = {"case": f"{brain}, {mesh} mm", "true rho": rho, "true theta": theta}
            yield row | metrics(out / "run")["parameters"]


def meshes(data: Path, out: Path) -> Rows:
    """How far the default model's ρ and k are from those on a mesh half as wide."""
    for case in (next(data.glob(f"gliomas/{x}")) for x in UNSEEN):
        (t1, seg), run, fine = scans(case), out / f"{case.name}_default", out / "fine"
        ours(run, "fit", "--t1", t1, "--seg", seg, "--scheme", "brats2021", *QUICK)
        mesh = json.loads((run / "parameters.json").read_text())["resolution"]
        words = "--resolution", mesh / 2, "--tumor-iterations", 150
        ours(fine, "fit", run / "patient", *words, *QUICK)
        found, finer = metrics(run), metrics(fine)
        row = {"case": case.name, "mesh": mesh, "length": found["infiltration_length_mm"]}
        row |= {x: found[x] / finer[x] - 1 for x in ("rho", "total_diffusivity")}
        yield row | {"bounds": str("bounds" in found)}


def cost(data: Path, out: Path) -> Rows:
    """The logistic law from a file, beside the built-in one and the other built-in laws."""
    (file := out / "logistic.py").write_text(LOGISTIC)
    visits = data / "proteas/visits.csv"
    for command, *words in ("fit", data / "glioma_msd001", *QUICK), ("forecast", visits):
        for model in "reaction-diffusion", file, "gompertz":
            ours(out / "run", command, *words, "--model", model, "--resolution", 4)
            seconds = ours(out / "run", command, *words, "--model", model)["seconds"]
            yield {"command": command, "model": Path(model).name, "seconds": seconds}


if __name__ == "__main__":
    main(__doc__, necrosis, richards, allee, meshes, cost)
