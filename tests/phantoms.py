"""A small brain in closed form, so that it can be had exactly on any grid and under any map."""

import numpy as np

from fem_sibia.imaging.anatomy import Anatomy
from fem_sibia.imaging.image import Grid, Image
from fem_sibia.io.images.volumes import write_image
from fem_sibia.workflows.tumor.patients import write_anatomy


def grid(spacing=4.0, width=176.0):
    count = round(width / spacing)
    affine = np.diag([spacing] * 3 + [1.0])
    affine[:3, 3] = -spacing * (count - 1) / 2
    return Grid((count, count, count), affine)


def _step(distance):
    return np.clip(0.5 + distance / 6, 0, 1)


def tissues(points):
    """Grey matter, white matter and CSF, with folds and two unequal ventricles."""
    x, y, z = np.moveaxis(points, -1, 0)
    radius = np.linalg.norm(points / [62, 76, 58], axis=-1)
    folds = np.sin(x / 8) * np.sin(y / 9 + 1) * np.cos(z / 7)
    brain, solid = _step(62 * (1 - radius)), _step(62 * (0.92 - radius))
    white = _step(62 * (0.68 - radius) + 7 * folds)
    for centre, axes in (([-14, 8, 0], [7, 24, 9]), ([10, -24, -14], [8, 12, 8])):
        outside = _step(8 * (np.linalg.norm((points - centre) / axes, axis=-1) - 1))
        solid, white = solid * outside, white * outside
    white = np.minimum(white, solid)
    return np.stack([solid - white, white, brain - solid], axis=-1).astype(np.float32)


def scan(points):
    return tissues(points) @ np.array([70, 110, 25], np.float32)


def bend(points, size=4.0):
    """A smooth map that no affine one explains."""
    waves = np.sin(np.roll(points, 1, axis=-1) / 20 + [0, 1, 2])
    return points + size * waves


def write_atlas(folder, on=None):
    on = on or grid()
    write_anatomy(folder, Anatomy(Image(tissues(on.points()), on.affine)))
    return folder


def write_patient(folder, tumor, mapping=bend, on=None):
    """`tumor` gives the concentration at points of the atlas."""
    on = on or grid()
    points = mapping(on.points())
    c = tumor(points).astype(np.float32)
    healthy = tissues(points) * (1 - c[..., None])
    write_anatomy(folder, Anatomy(Image(healthy, on.affine), Image(c, on.affine)))
    return folder


def write_scan(path, mapping=lambda points: points, on=None):
    on = on or grid()
    points = mapping(on.points())
    # Without a texture, no image shows how far a point has slid along an edge.
    texture = 1 + 0.1 * np.prod(np.sin(points / [4, 5, 4.5]), axis=-1)
    write_image(path, Image(scan(points) * texture, on.affine))
    return path


def ball(centre, radius):
    return lambda points: _step(radius - np.linalg.norm(points - np.array(centre), axis=-1))


def fibres(direction):
    """One tensor everywhere, in MRtrix's order, eight times as fast along `direction`."""
    on = grid()
    tensor = 3e-4 * (np.eye(3) + 7 * np.outer(direction, direction))
    return Image(np.tile(tensor[[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]], (*on.shape, 1)), on.affine)
