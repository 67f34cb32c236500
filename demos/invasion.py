"""Grow a tumor along fibres, and predict its later outline from the earlier one.

    python demos/invasion.py -o invasion
    python demos/invasion.py --tensor tensor.nii.gz --tensor-format mrtrix -o invasion

This is the experiment of Figure 2 of Mosayebi et al., on a fibre phantom or on real tensors. The
growth is simulated: it shows that the distance tracks the model, not that it predicts recurrence.

Tumor cells spread and multiply by dc/dt = div(K grad c) + rho c (1 - c), with K nearly a multiple
of the weighted tensor, and a scan shows where c > 0.05. From the outline at the earlier time, each
distance is cut to the volume of the later outline and compared with it. So is the earlier
concentration itself ("simulated"), whose unseen tail is the paper's true invasion margin.

Open OUT/margin/margin.xdmf and OUT/later/growth.xdmf in ParaView, or OUT/margin/report.html.
"""

import argparse
import csv
import json
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.processing import resample_to_output
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

import fem_sibia

VISIBLE = 0.05
TIMES = {"earlier": 0.5, "later": 1.0}
MODEL = {"rho": 16.0, "diffusivity": 0.2, "anisotropic_diffusivity": 5.0, "grey_growth": 1.0}
PLANS = ("geodesic", "euclidean", "euclidean_no_barriers", "simulated")
PHANTOM_SEED = (18.0, 0.0, 0.0)
DIAGONALS = {"mrtrix": [0, 1, 2], "fsl": [0, 3, 5], "dipy": [0, 2, 5], "ants": [0, 2, 5]}


def phantom() -> nib.Nifti1Image:
    """A ring of fibres in nearly isotropic tissue, beside a ventricle, in MRtrix's format."""
    half = np.array([62, 70, 52])
    points = 2.0 * np.moveaxis(np.indices(half + 5), 0, -1) - half - 4
    x, y, z = np.moveaxis(points - (-12, 0, 0), -1, 0)
    radius = np.maximum(np.hypot(x, y), 1)
    tangent = np.stack([-y / radius, x / radius, 0 * z], axis=-1)
    bundle = 1 / (1 + np.exp(np.hypot(radius - 30, z) - 9))
    along, across = 0.9 + 0.9 * bundle, 0.75 - 0.45 * bundle
    water = tangent[..., [0, 1, 2, 0, 0, 1]] * tangent[..., [0, 1, 2, 1, 2, 2]]
    water *= (along - across)[..., None]
    water[..., :3] += across[..., None]
    water[np.linalg.norm((points - (1, 0, 0)) / (6, 18, 14), axis=-1) < 1] = [3, 3, 3, 0, 0, 0]
    water[np.linalg.norm(points / half, axis=-1) > 1] = 0
    return nib.Nifti1Image(1e-3 * water, nib.affines.from_matvec(2 * np.eye(3), -half - 4))


def survey(water: Any, format: str, spacing: float) -> tuple[NDArray, NDArray, NDArray]:
    """The mean diffusivity and the fractional anisotropy on a cubic RAS grid, and its affine."""
    values = np.nan_to_num(water.get_fdata()).reshape(*water.shape[:3], 6)
    diagonal = values[..., DIAGONALS[format]]
    mean, square = diagonal.mean(axis=3), 2 * (values**2).sum(axis=3) - (diagonal**2).sum(axis=3)
    anisotropy = np.sqrt(np.maximum(1.5 * (square - 3 * mean**2), 0) / np.maximum(square, 1e-30))
    size, shape = (
        resample_to_output(nib.Nifti1Image(x, water.affine), spacing, order=0)
        for x in (mean, anisotropy)
    )
    return size.get_fdata(), shape.get_fdata(), size.affine


def place_seed(water: Any, format: str) -> NDArray:
    """On the strongest bundle near a point above and to the right of the brain's centre."""
    size, anisotropy, affine = survey(water, format, 2.0)
    points = nib.affines.apply_affine(affine, np.argwhere(size > 0))
    near = np.linalg.norm(points - points.mean(axis=0) - (25, 0, 15), axis=1) < 12
    return points[near][ndimage.gaussian_filter(anisotropy, 1.5)[size > 0][near].argmax()]


def experiment(
    water: Any,
    seed: ArrayLike,
    out: Path,
    *,
    format: Any = "mrtrix",
    spacing: float = 1.0,
    force: bool = False,
) -> list[dict[str, Any]]:
    # 1. A rough brain: CSF diffuses fast, and white matter is anisotropic or lies deep.
    if (out / "jaccard.csv").exists() and not force:
        raise fem_sibia.InputError(f"{out} holds a finished run; pass --force to replace it")
    size, anisotropy, affine = survey(water, format, spacing)
    brain = size > 0
    csf = size > 2 * np.median(size[brain])
    white = ~csf & ((ndimage.distance_transform_edt(brain, spacing) > 13) | (anisotropy > 0.35))

    def mask(where: NDArray) -> nib.Nifti1Image:
        return nib.Nifti1Image(where.astype(np.uint8), affine)

    atlas = {"gm": mask(brain & ~white & ~csf), "wm": mask(white), "csf": mask(csf)}
    gaussian = {"centre": np.asarray(seed, float).tolist(), "sigma": 2.5, "weight": 0.5}
    parameters = {"format_version": 2, **MODEL, "resolution": spacing, "seed": [gaussian]}
    out.mkdir(parents=True, exist_ok=True)
    (out / "parameters.json").write_text(json.dumps(parameters))

    # 2. Grow it to both times, and keep what a scan would show.
    grown, seen = {}, {}
    for name, time in TIMES.items():
        growth = fem_sibia.GrowSettings(tensor_format=format, until=time)
        paths = out / "parameters.json", out / name
        grown[name] = fem_sibia.grow(*paths, atlas=atlas, tensor=water, settings=growth, force=True)
        seen[name] = mask(grown[name].image("tumor").get_fdata() > VISIBLE)

    # 3. Predict the later outline from the earlier one.
    metrics = fem_sibia.margin(
        seen["earlier"],
        out / "margin",
        tensor=water,
        mask=mask(brain & ~csf),
        concentration=grown["earlier"],
        follow_up=seen["later"],
        settings=fem_sibia.MarginSettings(tensor_format=format, margin_mm=10),
        force=True,
    ).metrics
    rows = [
        {"plan": plan} | {key: metrics[f"{key}_{plan}"] for key in ("jaccard", "growth_covered")}
        for plan in PLANS
    ]
    with (out / "jaccard.csv").open("w", newline="") as stream:
        table = csv.DictWriter(stream, list(rows[0]))
        table.writeheader()
        table.writerows(rows)
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("-o", "--out", type=Path, required=True, help="folder for the results")
    parser.add_argument("--tensor", type=Path, help="real tensors, zero outside the brain")
    parser.add_argument("--tensor-format", choices=DIAGONALS)
    parser.add_argument("--seed", type=float, nargs=3, metavar=("R", "A", "S"), help="in mm")
    parser.add_argument("--resolution", type=float, default=1.0, help="in mm (default: 1)")
    parser.add_argument("--force", action="store_true", help="replace an earlier result")
    given = parser.parse_args()
    if bool(given.tensor) != bool(given.tensor_format):
        parser.error("--tensor and --tensor-format go together")
    water, format = (
        nib.load(given.tensor) if given.tensor else phantom(),
        given.tensor_format or "mrtrix",
    )
    seed = given.seed or (place_seed(water, format) if given.tensor else PHANTOM_SEED)
    try:
        rows = experiment(
            water, seed, given.out, format=format, spacing=given.resolution, force=given.force
        )
    except fem_sibia.SibiaError as error:
        raise SystemExit(f"error: {error}") from None
    print("The growth is simulated; these margins are not validated on patients' recurrences.\n")
    print(f"{'plan':<24}{'Jaccard':>8}{'growth within a 10 mm margin':>32}")
    for row in rows:
        print(f"{row['plan']:<24}{row['jaccard']:>8.3f}{row['growth_covered']:>32.1%}")


if __name__ == "__main__":
    main()
