"""`compare` on simulated patients whose law is known, and on real ones.

No default was chosen on the seeds here.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from forecast import ASSUMED, BRAINS
from measure import Rows, main, metrics, ours, scans
from mpi4py import MPI
from scipy import ndimage
from scipy.spatial.transform import Rotation

from fem_sibia.anatomy.walls import find_walls
from fem_sibia.growth.brain import Brain
from fem_sibia.growth.ensemble import smooth_noise
from fem_sibia.growth.laws import with_parameters
from fem_sibia.growth.model import Levels, Seed
from fem_sibia.growth.solver import ForwardSolver
from fem_sibia.imaging.image import Image, transform
from fem_sibia.io.images.subjects import read_atlas
from fem_sibia.io.images.volumes import read_image, write_image
from fem_sibia.workflows.compare import candidates

FILES = {
    "white.py": "reaction=lambda c, wm: wm * c * (1 - c)",
    "perfused.py": "reaction=lambda c, flow: flow * c * (1 - c), "
    "images={'flow': __file__.replace('perfused.py', 'flow.nii.gz')}",
    "same.py": "reaction=lambda c: c - c * c",
    "twin.py": "diffusivity=lambda wm, gm: wm + 0.27 * gm",
}
PLACES = ("reaction-diffusion", "perfused.py", "white.py")
"""Laws that differ in where cells divide: anywhere, with the blood flow, or in white matter."""
FRONTS = ("reaction-diffusion", "gompertz", "allee")
"""Laws that differ only in the profile of their front."""
TWINS = ("reaction-diffusion", "same.py", "twin.py")
RATES = {"gompertz": (0.02, 0.05), "allee": (0.09, 0.2)}
"""ρ and k that give about the front of the logistic law with 0.03 and 0.12."""
DAYS = (0, 80, 160)
LABELS = "--labels", "core=1,oedema=2"
SEED = 3000
REAL = ("BraTS2021_00000", "BraTS2021_00003", "UPENN-GBM-00055_11")


@cache
def _subject(folder: Path) -> tuple[Brain, Image]:
    tissues = read_atlas(folder / "wmparc.mgz").anatomy.tissues
    brain = Brain.share(tissues, {1.0}, MPI.COMM_SELF, find_walls)
    return brain, read_image(folder / "brain.mgz").cropped(4)


def _grow(subject: Path, law: str, seed: int, out: Path) -> None:
    """Write three visits of a tumor that grows at 1 mm in FreeSurfer's tissues.

    Every patient has a map of blood flow, whose logarithm varies by 0.5 over 20 mm. The tumor's
    pace is patchy and its thresholds are off. Each outline is off as a whole, by 1 mm as a standard
    deviation, and from place to place by 0.5 mm along each axis.
    """
    (brain, scan), random = _subject(subject), np.random.default_rng(seed)
    flow = smooth_noise(scan.grid, 20, random)
    write_image(out / "flow.nii.gz", flow.with_data(np.exp(0.5 * flow.data - 0.125)))
    backend = candidates.read({"true": _model(out, law), "other": "gompertz"})["true"].backend
    rho, k = RATES.get(law, (0.03, 0.12)) * np.exp(random.uniform(-0.25, 0.25, 2))
    model = with_parameters(replace(ASSUMED, rho=rho, diffusivity=k), backend.forms, brain)
    levels = Levels(threshold=0.5, core_threshold=0.9).shifted(*0.2 * random.normal(size=2))
    deep = np.argwhere(ndimage.binary_erosion(brain.tissues.data[..., 1] > 0.5, iterations=4))
    centres = transform(brain.tissues.affine, deep)
    centre = random.choice(centres[centres[:, 2] > np.percentile(centres[:, 2], 15)])[None]
    box = brain.box(1.0, centre, 70)
    vigour = np.exp(0.1 * smooth_noise(box.grid, 15, random).resampled(box.grid).data)
    solver = ForwardSolver(box, brain.tissue(box, model.sulci), model, backend, vigour=vigour)
    state, size = solver.seeded(Seed(centre, np.array([6.0]), np.ones(1)))[None], 15_000
    state = next(x.copy() for _, x in solver.run(model, state, 0, 900) if (x > 0.5).sum() > size)
    nearest = ndimage.distance_transform_edt(~solver.inside, None, False, True)
    closed = ndimage.binary_closing(solver.inside) | solver.inside
    for start, day in zip((0, *DAYS), DAYS, strict=False):
        state = [state, *(x for _, x in solver.run(model, state, start, day))][-1].copy()
        wobble = 0.5 * smooth_noise(box.grid, 8, random, 3).resampled(box.grid).data
        c = Image(state[0][*nearest], box.grid.affine).sample(box.grid.points() + wobble)
        whole, core = (_drawn((c > x) & closed, random) & closed for x in levels.thresholds)
        labels = Image(np.where(whole, 2 - core, 0), box.grid.affine)
        seg = labels.resampled(scan.grid, nearest=True).data * (scan.data > 0)
        t1 = np.choose(seg, [scan.data, 70, 0.8 * scan.data]) + random.normal(0, 2, seg.shape)
        pose = np.eye(4)
        pose[:3] = np.c_[Rotation.from_rotvec(random.normal(0, 0.05, 3)).as_matrix(), [5, 0, 9]]
        affine = scan.affine if day == DAYS[-1] else pose @ scan.affine
        write_image(out / f"t1_{day}.nii.gz", Image(t1.clip(1).round() * (scan.data > 0), affine))
        write_image(out / f"seg_{day}.nii.gz", Image(seg, affine), labels=True)
    rows = (f"{day},t1_{day}.nii.gz,seg_{day}.nii.gz\n" for day in DAYS)
    (out / "visits.csv").write_text("day,t1,seg\n" + "".join(rows))


def _drawn(mask: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """With its outline moved by a standard normal number of voxels."""
    if not mask.any():
        return mask
    distance = ndimage.distance_transform_edt(~mask) - ndimage.distance_transform_edt(mask)
    distance -= 0.5 * np.sign(distance)
    return ndimage.gaussian_filter(distance, 0.6) < random.normal()


def _model(out: Path, name: str) -> str:
    if name not in FILES:
        return name
    (out / name).write_text(f"import fem_sibia, ufl\nforms = fem_sibia.Forms({FILES[name]})\n")
    return str(out / name)


def _patient(data: Path, out: Path, n: int, law: str) -> Path:
    """Each law grows in each brain. A patient that is in the folder already is taken as it is."""
    case = out / f"patient_{n + 1}_{Path(law).stem}"
    if not (case / "visits.csv").exists():
        _grow(data / BRAINS[n // 3 % 3], law, SEED + n, case)
    return case


def _compared(run: Path, laws: Sequence[str], *words: object) -> dict[str, Any]:
    cost = ours(run, "compare", *words, "--model", *(_model(run.parent, x) for x in laws))
    found = metrics(run)
    first, second = found["ranking"][:2]
    row = {"named": found["best_model"] or "cannot tell", "first": first["model"]}
    row |= {"score": first["shape"], "lead": second["behind"], "margin": second["margin"]}
    return row | {"contenders": " ".join(found["contenders"]), "seconds": cost["seconds"]}


def _simulated(data: Path, out: Path, laws: Sequence[str]) -> Rows:
    for n in range(12):
        case = _patient(data, out, n, true := laws[n % 3])
        row = _compared(case / f"with_{Path(laws[1]).stem}", laws, case / "visits.csv", *LABELS)
        wrong = row["named"] not in (true, "cannot tell")
        yield {"case": case.name, "right": row["named"] == true, "wrong": wrong} | row


def places(data: Path, out: Path) -> Rows:
    """Twelve patients with three visits, from the laws that differ in where cells divide."""
    return _simulated(data, out, PLACES)


def fronts(data: Path, out: Path) -> Rows:
    """The same from the built-in laws of one species."""
    return _simulated(data, out, FRONTS)


def twins(data: Path, out: Path) -> Rows:
    """The control: the default law, itself from a file, and with 8% more diffusion in grey."""
    for n in range(12):
        case = _patient(data, out, n, PLACES[n % 3])
        yield {"case": case.name} | _compared(case / "twins", TWINS, case / "visits.csv", *LABELS)


def real(data: Path, out: Path) -> Rows:
    """Three glioblastomas with one scan each, and a metastasis with five visits."""
    laws = ["reaction-diffusion", "gompertz", "white.py"]
    for name in REAL:
        t1, seg = scans(data / "gliomas" / name)
        words = "--t1", t1, "--seg", seg, "--scheme", "brats2021"
        yield {"case": name} | _compared(out / name, laws, *words)
    visits = data / "proteas/visits.csv"
    yield {"case": "proteas"} | _compared(out / "proteas", laws, visits, "--scheme", "proteas")


if __name__ == "__main__":
    main(__doc__, places, fronts, twins, real)
