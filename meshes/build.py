"""Build the templates from the default atlas: `python meshes/build.py FOLDER`.

Needs the extra `meshes`. Structures are cut out of the tissue maps by watershed from seeds in MNI
coordinates, outlined by marching cubes, and filled with tetrahedra by fTetWild.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytetwild
from numpy.typing import NDArray
from scipy import ndimage
from skimage.measure import marching_cubes
from skimage.segmentation import watershed

from fem_sibia.imaging.image import Image, transform
from fem_sibia.io.images.subjects import read_atlas
from fem_sibia.io.meshes import xdmf
from fem_sibia.meshing import quality
from fem_sibia.meshing.mesh import Block, Mesh

LATERAL_VENTRICLE = [(-8, 15, 10), (-8, 0, 20), (-14, -15, 25), (-18, -28, 22), (-26, -43, 10)]
OTHER_CSF = [(-1, -12, 0), (-1, -5, 3), (-1, -28, 10), (-1, -18, 13), (-6, -40, 0), (-14, -36, -2)]
HINDBRAIN = [(-20, -55, -36), (-10, -50, -20), (-3, -55, -8), (-30, -65, -28), (-15, -75, -25)]
HINDBRAIN += [(-22, -42, -26), (-38, -48, -33), (-42, -68, -30), (-25, -82, -30), (-8, -66, -14)]


def largest_piece(mask: NDArray) -> NDArray:
    pieces, _ = ndimage.label(mask)
    return pieces == 1 + np.bincount(pieces.ravel())[1:].argmax()


def near(atlas: Image, seeds: list[tuple[int, int, int]]) -> NDArray:
    mask = np.zeros(atlas.grid.shape, bool)
    mask[tuple(np.rint(transform(np.linalg.inv(atlas.affine), seeds)).astype(int).T)] = True
    return ndimage.binary_dilation(mask)


def left_ventricle(atlas: Image) -> Image:
    csf, left = atlas.data[..., 2], atlas.grid.points()[..., 0] < 0
    markers = near(atlas, LATERAL_VENTRICLE) + 2 * near(atlas, OTHER_CSF)
    basins = watershed(-csf, markers, mask=(csf > 0.4) & left)
    return atlas.with_data(ndimage.binary_fill_holes(largest_piece(basins == 1)))


def left_cerebrum(atlas: Image) -> Image:
    """Without cerebellum and brain stem, and with the ventricle."""
    grey, white, _ = np.moveaxis(atlas.data, 3, 0)
    x, y, z = np.moveaxis(atlas.grid.points(), 3, 0)
    stem = (x > -16) & (y > -45) & (y < -12) & (z < -14)
    cerebral = largest_piece((white > 0.8) & (x < 0) & ((z > -8) | (x < -24)))
    markers = np.where(stem | near(atlas, HINDBRAIN), 2, cerebral)
    basins = watershed(-(white + 0.6 * grey), markers, mask=(grey + white > 0.5) & (x < 0))
    closed = ndimage.binary_closing((basins == 1) | left_ventricle(atlas).data, iterations=2)
    return atlas.with_data(ndimage.binary_fill_holes(largest_piece(closed)))


def fill(level_set: Image, edge: float, tolerance: float) -> tuple[NDArray, NDArray]:
    """Tetrahedra with edges near `edge` mm, within `tolerance` mm of the level 0.5."""
    solid = ndimage.binary_dilation(largest_piece(level_set.data > 0.5))
    vertices, triangles, *_ = marching_cubes(level_set.data * solid, 0.5, allow_degenerate=False)
    vertices = transform(level_set.affine, vertices)
    points, cells = pytetwild.tetrahedralize(
        vertices,
        triangles.astype(np.int32),
        edge_length_abs=edge,
        epsilon=tolerance / float(np.linalg.norm(np.ptp(vertices, axis=0))),
        stop_energy=8,
        num_threads=1,
    )
    used, numbers = np.unique(cells, return_inverse=True)
    # Coordinates in whole 1/256 mm are exact in single precision.
    points = np.round(points[used] * 256) / 256
    return points, quality.oriented(points, numbers.reshape(-1, 4))


def boundary(points: NDArray, cells: NDArray) -> NDArray:
    return quality.surfaces(Mesh(points, [Block("tetra", cells)]))[0]


def tagged(kind: str, cells: NDArray, tags: NDArray) -> Block:
    return Block(kind, cells, {"tags": tags.astype(np.int16)})


def ventricles(atlas: Image) -> Mesh:
    points, cells = fill(left_ventricle(atlas).blurred(0.7), edge=2.0, tolerance=0.25)
    # The atlas is symmetric, so the right ventricle is the mirror image of the left.
    cells = np.concatenate([cells, len(points) + cells[:, [1, 0, 2, 3]]])
    points = np.concatenate([points, points * [-1, 1, 1]])
    blocks = [
        tagged(kind, part, 1 + (part[:, 0] >= len(points) // 2))
        for kind, part in (("tetra", cells), ("triangle", boundary(points, cells)))
    ]
    names = {"left": (1, 3), "right": (2, 3), "left wall": (1, 2), "right wall": (2, 2)}
    return Mesh(points, blocks, names=names, frame="scanner")


def hemisphere(atlas: Image) -> Mesh:
    cavity = left_ventricle(atlas).blurred(1.0)
    solid = left_cerebrum(atlas).blurred(1.5)
    points, cells = fill(solid.with_data(np.minimum(solid.data, 1 - cavity.data)), 5.5, 0.8)
    corners = points[cells]
    probes = 0.45 * corners + 0.55 * corners.mean(axis=1, keepdims=True)
    white = atlas.sample(probes)[..., 1].mean(axis=1) > 0.5

    facets = boundary(points, cells)
    centres = points[facets].mean(axis=1)
    normals = quality.normals(points, facets)
    beyond = centres + 1.5 * normals / np.linalg.norm(normals, axis=1, keepdims=True)
    wall, cut = cavity.sample(beyond) > 0.3, atlas.sample(beyond)[:, 1] > 0.4
    blocks = [
        tagged("tetra", cells, 1 + white),
        tagged("triangle", facets, np.select([wall, cut], [2, 3], 1)),
    ]
    names = {"grey matter": (1, 3), "white matter": (2, 3)}
    names |= {"pia": (1, 2), "ventricle wall": (2, 2), "cut": (3, 2)}
    return Mesh(points, blocks, names=names, frame="scanner")


def save(path: Path, mesh: Mesh) -> None:
    """In the smallest types that hold the mesh."""
    index = np.int16 if len(mesh.points) < 2**15 else np.int32
    blocks = [replace(block, cells=block.cells.astype(index)) for block in mesh.blocks]
    xdmf.write(path, replace(mesh, points=mesh.points.astype(np.float32), blocks=blocks))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where to write the templates")
    folder = parser.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)
    atlas = read_atlas(None).anatomy.tissues.cropped(margin=6)
    for build in (ventricles, hemisphere):
        mesh = build(atlas)
        save(folder / f"{build.__name__}.xdmf", mesh)
        cells = mesh.blocks[0].cells
        ratios = quality.radius_ratios(mesh.points, cells)
        print(
            f"{build.__name__}: {len(mesh.points)} vertices, {len(cells)} cells, "
            f"{quality.volumes(mesh.points, cells).sum() / 1000:.1f} mL, "
            f"radius ratio from {ratios.min():.2f}, median {np.median(ratios):.2f}"
        )


if __name__ == "__main__":
    main()
