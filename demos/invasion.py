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
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

import fem_sibia
from fem_sibia.imaging import tensors
from fem_sibia.imaging.image import Grid, Image
from fem_sibia.io.images.tensors import read_tensors
from fem_sibia.io.images.volumes import read_image, write_image
from fem_sibia.io.text import write_json

VISIBLE = 0.05
TIMES = {"earlier": 0.5, "later": 1.0}
MODEL = {"rho": 16.0, "diffusivity": 0.2, "anisotropic_diffusivity": 5.0, "grey_growth": 1.0}
PLANS = ("geodesic", "euclidean", "euclidean_no_barriers", "simulated")
PHANTOM_SEED = (18.0, 0.0, 0.0)


def covering(low: NDArray, high: NDArray, spacing: float) -> Grid:
    affine = np.diag([spacing, spacing, spacing, 1.0])
    affine[:3, 3] = low
    nx, ny, nz = (int(n) + 1 for n in np.ceil((high - low) / spacing))
    return Grid((nx, ny, nz), affine)


def phantom() -> Image:
    """A ring of fibres in nearly isotropic tissue, beside a ventricle, in an ellipsoid."""
    half = np.array([62.0, 70, 52])
    grid = covering(-half - 4, half + 4, 2.0)
    points = grid.points()
    x, y, z = np.moveaxis(points - (-12, 0, 0), -1, 0)
    radius = np.maximum(np.hypot(x, y), 1)
    tangent = np.stack([-y / radius, x / radius, 0 * z], axis=-1)
    bundle = 1 / (1 + np.exp(np.hypot(radius - 30, z) - 9))
    along, across = 0.9 + 0.9 * bundle, 0.75 - 0.45 * bundle
    water = tensors.from_matrices(tangent[..., None] * tangent[..., None, :])
    water *= (along - across)[..., None]
    water[..., :3] += across[..., None]
    water[np.linalg.norm((points - (1, 0, 0)) / (6, 18, 14), axis=-1) < 1] = [3, 3, 3, 0, 0, 0]
    water[np.linalg.norm(points / half, axis=-1) > 1] = 0
    return Image(1e-3 * water, grid.affine)


def tissues_of(water: Image) -> dict[str, NDArray]:
    """Rough tissue maps: CSF diffuses fast, and white matter is anisotropic or lies deep."""
    brain, size = tensors.valid(water), water.data[..., :3].mean(axis=3)
    csf = size > 2 * np.median(size[brain])
    deep = ndimage.distance_transform_edt(brain, water.grid.spacing) > 13
    white = ~csf & (deep | (tensors.fractional_anisotropy(water.data) > 0.35))
    return {"gm": brain & ~white & ~csf, "wm": white, "csf": csf}


def place_seed(water: Image) -> NDArray:
    """On the strongest bundle near a point above and to the right of the brain's centre."""
    points = water.grid.points()
    target = points[tensors.valid(water)].mean(axis=0, dtype=float) + (25, 0, 15)
    strength = water.with_data(tensors.fractional_anisotropy(water.data)).blurred(3).data
    near = np.linalg.norm(points - target, axis=-1) < 12
    return points[near][strength[near].argmax()]


def experiment(
    water: Image, seed: ArrayLike, out: Path, *, spacing: float = 1.0, force: bool = False
) -> list[dict[str, Any]]:
    # 1. A brain for the growth model, and a small seed in it.
    if (out / "jaccard.csv").exists() and not force:
        raise fem_sibia.InputError(f"{out} holds a finished run; pass --force to replace it")
    corners = water.cropped(2).grid.corners()
    grid = covering(corners.min(axis=0), corners.max(axis=0), spacing)
    tissues, atlas, tensor = (
        tissues_of(tensors.resample(water, grid)),
        out / "atlas",
        out / "dti.nii.gz",
    )
    for name, where in tissues.items():
        write_image(atlas / f"{name}.nii.gz", Image(where.astype(np.float32), grid.affine))
    write_image(out / "mask.nii.gz", Image(tissues["gm"] | tissues["wm"], grid.affine), labels=True)
    write_image(tensor, water)
    gaussian = {"centre": np.asarray(seed, float), "sigma": 2.5, "weight": 0.5}
    parameters = {"format_version": 1, **MODEL, "resolution": spacing, "seed": [gaussian]}
    write_json(out / "parameters.json", parameters)

    # 2. Grow it to both times, and keep what a scan would show.
    for name, time in TIMES.items():
        growth = fem_sibia.GrowSettings(tensor_format="mrtrix", until=time)
        fem_sibia.grow(
            out / "parameters.json",
            out / name,
            atlas=atlas,
            tensor=tensor,
            settings=growth,
            force=True,
        )
        grown = read_image(out / name / "tumor.nii.gz")
        write_image(out / f"{name}.nii.gz", grown.with_data(grown.data > VISIBLE), labels=True)

    # 3. Predict the later outline from the earlier one.
    metrics = fem_sibia.margin(
        out / "earlier.nii.gz",
        out / "margin",
        tensor=tensor,
        mask=out / "mask.nii.gz",
        concentration=out / "earlier",
        follow_up=out / "later.nii.gz",
        settings=fem_sibia.MarginSettings(tensor_format="mrtrix", margin_mm=10),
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
    parser.add_argument("--tensor-format", choices=("fsl", "mrtrix", "dipy", "ants"))
    parser.add_argument("--seed", type=float, nargs=3, metavar=("R", "A", "S"), help="in mm")
    parser.add_argument("--resolution", type=float, default=1.0, help="in mm (default: 1)")
    parser.add_argument("--force", action="store_true", help="replace an earlier result")
    given = parser.parse_args()
    try:
        water = read_tensors(given.tensor, given.tensor_format) if given.tensor else phantom()
        seed = given.seed or (place_seed(water) if given.tensor else PHANTOM_SEED)
        rows = experiment(water, seed, given.out, spacing=given.resolution, force=given.force)
    except fem_sibia.SibiaError as error:
        raise SystemExit(f"error: {error}") from None
    print("The growth is simulated; these margins are not validated on patients' recurrences.\n")
    print(f"{'plan':<24}{'Jaccard':>8}{'growth within a 10 mm margin':>32}")
    for row in rows:
        print(f"{row['plan']:<24}{row['jaccard']:>8.3f}{row['growth_covered']:>32.1%}")


if __name__ == "__main__":
    main()
