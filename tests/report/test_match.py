"""The page of a registration, for maps whose faults are known."""

import numpy as np
import phantoms
import pytest
from mpi4py import MPI

from fem_sibia.imaging.image import Image
from fem_sibia.maps.picture import Picture
from fem_sibia.maps.whole import Map
from fem_sibia.workflows.match import Match

GRID = phantoms.grid(2.0, 160)
POINTS, FAULT = GRID.points(), np.array([-30.0, 35, 0])
COLOURED = """() => {
  const canvas = document.querySelector("#viewer canvas"), {width, height} = canvas;
  const rgba = canvas.getContext("2d").getImageData(0, 0, width, height).data;
  let count = 0;
  for (let p = 0; p < rgba.length; p += 4) count += rgba[p] - rgba[p + 1] > 30;
  return count / width / height;
}"""


def scan(points, levels=(0.65, 1, 0.25)):
    texture = 1 + 0.2 * np.prod(np.sin(points / [3, 4, 3.5]), axis=-1)
    return Image(np.float32(phantoms.tissues(points) @ levels * texture), GRID.affine)


FIXED = scan(POINTS)


def match(after, across=False):
    whole = Map.of_affine(np.eye(4), phantoms.grid(8.0), MPI.COMM_SELF)
    return Match(Picture.of(whole, FIXED.grid), FIXED, after, FIXED, [], 1.0, False, across)


def test_a_bad_map_looks_bad_and_says_so(visit, tmp_path, caplog):
    biased = FIXED.with_data(FIXED.data * np.exp(POINTS[..., 0] / 300))
    coloured = []
    for after, is_bad in (biased, False), (scan(phantoms.bend(POINTS, 8)), True):
        found = match(after)
        found.check()
        assert ("poor match" in caplog.text) == is_bad
        found.write_page(tmp_path, {})
        page = visit(tmp_path)
        assert page.get_by_label("the moving scan").is_checked()
        coloured.append(page.evaluate(COLOURED))
    assert coloured[0] < 0.001 and coloured[1] > 0.1


@pytest.mark.parametrize("levels", [(0.65, 1, 0.25), (0.5, 0.3, 1)], ids=["t1", "t2"])
def test_a_local_fault_is_found_in_any_contrast(levels):
    found = match(scan(POINTS + 7 * phantoms.ball(FAULT, 22)(POINTS)[..., None], levels))
    assert np.linalg.norm(found.unmatched.largest.mean(axis=0) - FAULT) < 10
    assert 0.01 < found.unmatched.share < 0.1
    assert "towards the front left" in next(found.doubts())
