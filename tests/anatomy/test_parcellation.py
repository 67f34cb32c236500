import numpy as np
import phantoms
import pytest
from scipy.spatial.transform import Rotation

from fem_sibia.anatomy.parcellation import Parcellation
from fem_sibia.geodesic.distance import geodesic_distance
from fem_sibia.imaging.image import Image

GRID = phantoms.grid(2.0, 168.0)
TURN = Rotation.from_euler("xyz", [10, 25, -20], degrees=True).as_matrix()
POINTS = (phantoms.bend(GRID.points(), 3.0) @ TURN + [0, -18, 10]).astype(np.float32)
BRAIN = Image(np.linalg.norm((POINTS - [0, -18, 10]) / [70, 88, 80], axis=-1) < 1, GRID.affine)


def ball(centre, radius):
    return np.linalg.norm(POINTS - centre, axis=-1) <= radius


def way(lesion, end):
    """Millimetres around the walls, in a patient who is the atlas bent and turned."""
    parts = Parcellation(BRAIN, POINTS, lesion)
    domain = BRAIN.data & ~parts.dura & ~parts.ventricles
    return geodesic_distance(BRAIN.with_data(lesion), domain)[ball(end, 2.5)].min()


@pytest.mark.parametrize(
    ("start", "end", "open_"),
    [
        ((-8, -10, 62), (8, -10, 62), False),  # the falx
        ((35, -62, -12), (35, -62, -32), False),  # the tentorium
        ((26, -20, -28), (8, -24, -30), False),  # from the temporal lobe to the pons
        ((-10, -38, 16), (10, -38, 16), True),  # the splenium
        ((22, -14, 2), (8, -22, -24), True),  # down the internal capsule and the peduncle
        ((-10, -62, -28), (10, -62, -28), True),  # the vermis
        ((-8, -26, -32), (22, -46, -36), True),  # from the pons to the cerebellum
    ],
)
def test_only_tissue_joins_two_compartments(start, end, open_):
    detour = way(ball(start, 2.5), end) / np.linalg.norm(np.subtract(start, end))
    assert detour < 1.15 if open_ else detour > 2


def test_a_tumor_dents_the_falx_unless_it_goes_well_beyond_it():
    opposite = (-22, -10, 58)
    assert way(ball((10, -10, 58), 14), opposite) > 35
    assert way(ball((4, -10, 58), 16), opposite) < 12


def test_where_a_tumor_is():
    tumor = ball((-48, -16, -18), 10)
    parts = Parcellation(BRAIN, POINTS, tumor)
    place = parts.location(tumor, organs := parts.organs(), 12)
    assert (place["side"], list(place["lobes"])) == ("left", ["temporal_lobe"])
    assert (
        "hippocampus_left" in place["organs_mm"] and "hippocampus_right" not in place["organs_mm"]
    )
    first, second = (GRID.points()[x] for x in (tumor, organs["hippocampus_left"]))
    gap = np.linalg.norm(first[:, None] - second, axis=-1).min()
    assert place["organs_mm"]["hippocampus_left"] == pytest.approx(gap, abs=0.06)
    assert parts.location(ball((0, 26, 6), 12), organs, 12)["side"] == "both"
