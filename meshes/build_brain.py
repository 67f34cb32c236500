"""Build the whole brain's template from the default atlas: `python meshes/build_brain.py FOLDER`.

Needs the extra `meshes`. fTetWild fills the right half around four surfaces: the midplane, the
brain's outline, the ventricles, and the border of the posterior fossa.
"""

import argparse
from pathlib import Path

import numpy as np
import pytetwild
from numpy.typing import NDArray
from scipy import ndimage, sparse
from skimage.measure import marching_cubes

from fem_sibia.anatomy.regions import Region, regions_at
from fem_sibia.anatomy.template import FILE, STEP, Facet, Part
from fem_sibia.imaging.image import Image, transform
from fem_sibia.imaging.pyramid import padded
from fem_sibia.io.images.subjects import read_atlas
from fem_sibia.meshing import quality
from fem_sibia.meshing.repair import repair

EDGE, TOLERANCE = 7.0, 0.6
"""Millimetres."""
HINDBRAIN = range(Region.BRAINSTEM, Region.AROUND_CEREBELLUM + 1)


def level_sets() -> dict[Part, Image]:
    """Each is above a half within its part."""
    atlas = padded(read_atlas(None).anatomy.tissues.cropped(), 10)
    regions = abs(regions_at(atlas.grid.points()))
    brain = atlas.with_data(ndimage.binary_fill_holes(atlas.data.sum(axis=3) > 0.5)).blurred(2.5)
    fossa = atlas.with_data(ndimage.binary_fill_holes(np.isin(regions, HINDBRAIN)))
    fourth = (regions == Region.VENTRICLES) & (atlas.grid.points()[..., 2] < -18)
    fossa.data[fourth & (abs(atlas.grid.points()[..., 0]) < 15)] = True
    ventricles = atlas.with_data(regions == Region.VENTRICLES).blurred(0.9)
    return {
        Part.CEREBRUM: brain.with_data(brain.data + 0.1),
        Part.FOSSA: fossa.blurred(2.5),
        Part.VENTRICLES: ventricles,
    }


def surfaces(levels: dict[Part, Image]) -> tuple[NDArray, NDArray]:
    """Triangles that reach a little beyond the right half of the brain."""
    points = np.array([[0, -125, -95], [0, 95, -95], [0, 95, 105], [0, -125, 105]], float)
    triangles = np.array([[0, 1, 2], [0, 2, 3]])
    for level in levels.values():
        index, faces, *_ = marching_cubes(level.data, 0.5, allow_degenerate=False)
        own = transform(level.affine, index)
        wanted = (own[:, 0] > -2) & (levels[Part.CEREBRUM].sample(own) > 0.25)
        faces = faces[wanted[faces].all(axis=1)]
        used, faces = np.unique(faces, return_inverse=True)
        triangles = np.concatenate([triangles, len(points) + faces.reshape(-1, 3)])
        points = np.concatenate([points, own[used]])
    return points, triangles


def largest(links: NDArray, count: int) -> NDArray:
    """Which of so many things are in the largest piece that the links (N, 2) join."""
    graph = sparse.csr_array((np.ones(len(links)), tuple(links.T)), (count, count))
    pieces = sparse.csgraph.connected_components(graph, directed=False)[1]
    return pieces == np.bincount(pieces).argmax()


def build() -> dict[str, NDArray]:
    levels = level_sets()
    vertices, triangles = surfaces(levels)
    cells: NDArray
    points, cells = pytetwild.tetrahedralize(
        vertices,
        triangles.astype(np.int32),
        edge_length_abs=EDGE,
        epsilon=TOLERANCE / float(np.linalg.norm(np.ptp(vertices, axis=0))),
        stop_energy=10,
        num_threads=1,
        disable_filtering=True,
    )
    cells = quality.oriented(points, cells)
    centres = points[cells].mean(axis=1)
    inside = {part: level.sample(centres) > 0.5 for part, level in levels.items()}
    parts = np.select(
        [inside[Part.VENTRICLES], inside[Part.FOSSA]], [Part.VENTRICLES, Part.FOSSA], 1
    )

    kept = inside[Part.CEREBRUM] & (centres[:, 0] > 0)
    pairs = quality.neighbours(cells)[1]
    kept &= largest(pairs[kept[pairs].all(axis=1) & (pairs[:, 1] >= 0)], len(cells))
    # The halves meet exactly where this one had cells on its left.
    left = np.zeros(len(points), bool)
    left[cells[centres[:, 0] <= 0]] = True
    used, cells = np.unique(cells[kept], return_inverse=True)
    points, cells, parts, left = points[used], cells.reshape(-1, 4), parts[kept], left[used]
    left |= points[:, 0] < TOLERANCE / 2
    points[left, 0] = 0
    solid = ~left[cells].all(axis=1)
    used, cells = np.unique(cells[solid], return_inverse=True)
    points, cells, parts, left = points[used], cells.reshape(-1, 4), parts[solid], left[used]
    points = repair(points, cells, np.full(len(cells), 0.3), np.where(left, np.inf, 1.0))

    faces, pairs = quality.neighbours(cells)
    middles, sides = points[faces].mean(axis=1), np.append(parts, 0)[pairs]
    below = np.where(sides[:, 0] == Part.FOSSA, *pairs.T)
    lower = abs(regions_at(points[cells[below]].mean(axis=1)))
    fissure = left[faces].all(axis=1) & (sides[:, 0] == Part.CEREBRUM)
    falx = fissure & (regions_at(middles + [0.5, 0, 0]) <= Region.OCCIPITAL_LOBE)
    tentorium = (np.sort(sides) == [Part.CEREBRUM, Part.FOSSA]).all(axis=1)
    tentorium &= ~np.isin(lower, (Region.BRAINSTEM, Region.AROUND_BRAINSTEM, Region.DIENCEPHALON))
    for sheet in (falx, tentorium):
        edges = faces[sheet][:, [[0, 1], [1, 2]]].reshape(-1, 2)
        sheet &= largest(edges, len(points))[faces].all(axis=1)
    tags = np.select([falx, tentorium], [Facet.FALX, Facet.TENTORIUM])
    ratios = quality.radius_ratios(points, cells)
    print(f"{len(cells)} cells; radius ratios: {np.percentile(ratios, [0, 1, 50]).round(2)}")
    if ratios.min() < 0.1 or quality.volumes(points, cells).min() <= 0:
        raise SystemExit("a cell is flat; fTetWild is randomised, so run this again")
    return {
        "points": np.rint(points / STEP).astype(np.int16),
        "cells": cells.astype(np.uint16),
        "parts": parts.astype(np.uint8),
        "facets": faces[tags > 0].astype(np.uint16),
        "facet_tags": tags[tags > 0].astype(np.uint8),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where to write the template")
    np.savez_compressed(parser.parse_args().folder / FILE, allow_pickle=False, **build())
