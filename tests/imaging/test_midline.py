import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from fem_sibia.imaging.midline import Midline

MIDLINE = Midline(np.eye(4))
TURN = Rotation.from_euler("xyz", (20, -15, 30), degrees=True).as_matrix()


def bulge(points, size):
    """Moves the septum to the right, and leaves the skull."""
    away = np.linalg.norm(points - [0, 8, 12], axis=1)
    return points + np.outer(size * np.exp(-((away / 18) ** 2)), [1, 0, 0])


def test_a_head_that_is_turned_sheared_and_larger_has_no_shift():
    matrix = TURN @ [[1.1, 0.1, 0], [0, 0.9, 0], [0, 0.2, 1]]
    assert MIDLINE.shift(lambda x: x @ matrix.T + 50).size < 1e-4


@pytest.mark.parametrize("size", [6.0, -3.0])
def test_a_shift_is_measured_at_the_septum_in_any_pose(size):
    shift = MIDLINE.shift(lambda x: bulge(x, size) @ TURN.T + 50)
    assert shift.distances[shift.farthest] == pytest.approx(size, abs=0.05)
    moved = (bulge(MIDLINE.landmarks, size) - MIDLINE.landmarks) @ TURN.T
    assert shift.part(moved / 2) == pytest.approx(abs(size) / 2, abs=0.01)
    assert shift.part(-moved) < 0


def test_the_landmarks_of_another_brain_lie_in_its_own_midplane():
    placement, midplane = np.eye(4), np.append(TURN[:, 0], -3)
    placement[:3, :3] = Rotation.from_euler("z", 4, degrees=True).as_matrix() @ TURN
    midline = Midline.of(placement, midplane)
    assert abs(midline.landmarks @ midplane[:3] + midplane[3]).max() < 1e-4
    assert midline.opening(midline.landmarks[:3]).min() == 1
    assert midline.opening(np.array([[0.0, -60, 40]]) @ placement[:3, :3].T) == 0
