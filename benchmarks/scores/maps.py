"""Of a map: the overlap that it gives, its distortion, and the meshes that it carries."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from fem_sibia.imaging.image import Image, transform
from fem_sibia.io.images.fields import read_field
from fem_sibia.io.images.volumes import read_image, read_labels, surface_to_scanner
from fem_sibia.io.meshes.formats import read_mesh
from fem_sibia.meshing import quality
from scores import dice

VENTRICLES = (4, 5, 14, 15, 31, 43, 44, 63)
"""FreeSurfer's labels."""
_FEWEST = 100
"""Voxels that a label needs in both brains to count."""


def labelled(run: Path, moving: Path, fixed: Path) -> dict[str, float]:
    """`run` holds both warps, between the brains that have these labels."""
    field, source, target = read_field(run / "warp.nii.gz"), read_labels(moving), read_labels(fixed)
    starts, brain = field.grid.points(), target.data > 0
    ends = starts + field.data
    pulled, labels = source.sample(ends, nearest=True), np.unique(target.data[brain])

    def count(values: NDArray) -> NDArray:
        return np.bincount(values[values > 0], minlength=labels[-1] + 1)[labels]

    own, shared = count(target.data), count(np.where(pulled == target.data, pulled, 0))
    each = (2 * shared / (own + count(pulled)))[np.minimum(own, count(source.data)) >= _FEWEST]
    home = ends[brain] + read_field(run / "inverse_warp.nii.gz").sample(ends[brain])
    trip = np.percentile(np.linalg.norm(home - starts[brain], axis=1), 99)
    return {"mean_dice": each.mean(), "round_trip_mm_p99": float(trip)} | _distortion(field, brain)


def tissues(run: Path, atlas: Path, patient: Path, tumor: Path) -> dict[str, float]:
    """Dice at a half, where `tumor` has taken its share of the atlas's tissues."""
    field, ours = read_field(run / "warp.nii.gz"), read_image(tumor).data
    ends, seen = field.grid.points() + field.data, read_image(patient / "tumor.nii.gz").data >= 0.5
    pairs = [
        (
            read_image(atlas / name).sample(ends) * (1 - ours) >= 0.5,
            read_image(patient / name).data >= 0.5,
        )
        for name in ("gm.nii.gz", "wm.nii.gz", "csf.nii.gz")
    ]
    overlap = {"dice_brain": float(np.mean([dice(*pair) for pair in pairs]))}
    overlap["dice_tumor"] = dice(ours >= 0.5, seen)
    return overlap | _distortion(field, np.any([seen, *(own for _, own in pairs)], axis=0))


def _distortion(field: Image, brain: NDArray) -> dict[str, float]:
    slopes = np.stack([np.gradient(field.data, axis=n)[brain] for n in range(3)], axis=2)
    det = np.linalg.det(np.eye(3) + slopes @ np.linalg.inv(field.affine[:3, :3]))
    return {"sd_log_det": np.log(np.maximum(det, 1e-3)).std(), "folded_voxels": (det <= 0).sum()}


def ventricles(moved: Path, original: Path, labels: Path) -> dict[str, float]:
    """A mesh in FreeSurfer's surface RAS, against the faces of the ventricles' voxels."""
    after, before, image = read_mesh(moved), read_mesh(original), read_labels(labels)
    cells = quality.oriented(before.points, quality.simplices(before)[0])
    faces, sides = quality.neighbours(cells)
    inside = np.isin(image.data, VENTRICLES)
    wall = [np.argwhere(inside != np.roll(inside, -1, n)) + np.eye(3)[n] / 2 for n in range(3)]
    to_surface = np.linalg.solve(surface_to_scanner(labels), image.affine)
    surface = after.points[np.unique(faces[sides[:, 1] < 0])]
    apart = KDTree(transform(to_surface, np.vstack(wall))).query(surface)[0]
    return {
        "surface_mm_mean": apart.mean(),
        "inverted_cells": (quality.volumes(after.points, cells) <= 0).sum(),
        "quality_p1": float(np.percentile(quality.radius_ratios(after.points, cells), 1)),
    }


def pushed(run: Path, case: Path) -> dict[str, float]:
    """The mean error in each zone of a case, whose truth.npz has where its tissue came from."""
    field, errors = read_field(run / "warp.nii.gz"), {}
    with np.load(case / "truth.npz") as truth:
        for zone in ("core", "oedema", "shell"):
            mask = truth[f"{zone}_mask"]
            found = transform(field.affine, np.argwhere(mask)) + field.data[mask]
            apart = np.linalg.norm(found - truth[f"{zone}_points"], axis=1)
            errors[f"{zone}_error_mm"] = apart.mean()
    return errors
