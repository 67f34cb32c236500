from types import SimpleNamespace

import numpy as np
import phantoms
import pytest

from fem_sibia.errors import SolverError
from fem_sibia.imaging.image import Image
from fem_sibia.registration import explained

GRID = phantoms.grid(8.0)
FIXED = Image(phantoms.scan(GRID.points()) / 110, GRID.affine)


def check(moved, left, guessed):
    """Of a map that shifts by so many millimetres, and leaves this share of the difference."""
    shift = FIXED.with_data(np.tile(np.float32([moved, 0, 0]), (*GRID.shape, 1)))
    before, after = (FIXED.with_data(FIXED.data * (1 + 0.2 * x)) for x in (1, left))
    picture = SimpleNamespace(displacement=shift, affine=np.eye(4))
    explained.check(picture, before, after, FIXED, [], 2, 1, guessed)


def test_a_map_that_moves_much_and_explains_little_needs_the_contrasts_to_be_named(caplog):
    check(moved=4, left=0.6, guessed=True)
    check(moved=0.5, left=1, guessed=True)
    with pytest.raises(SolverError, match="by 4 mm .* leaves 90% .* --contrasts different"):
        check(moved=4, left=0.9, guessed=True)
    assert not caplog.text
    check(moved=4, left=0.9, guessed=False)
    assert "may follow their contrast" in caplog.text
