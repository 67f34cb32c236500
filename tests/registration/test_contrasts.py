import numpy as np
import pytest

from fem_sibia.imaging import intensity, pyramid
from fem_sibia.io.images.subjects import read_atlas
from fem_sibia.registration import contrasts

T1, FAINT_T1 = (70, 110, 25), (90, 110, 40)
FLAIR = (100, 95, 15)
"""Of grey matter, white matter and CSF. By its dark CSF, it correlates well with a T1."""


@pytest.fixture(scope="module")
def tissues():
    return pyramid.binned(read_atlas(None).anatomy.tissues.cropped(), 3.0)


@pytest.mark.parametrize(
    ("levels", "told", "differ"),
    [
        ((FLAIR, T1), None, True),
        ((T1, FLAIR), None, True),
        ((FAINT_T1, T1), None, False),
        ((FAINT_T1, T1), True, True),
    ],
)
def test_contrasts_are_told_apart_by_their_tissue_or_by_the_caller(tissues, levels, told, differ):
    scans = intensity.normalise(*(tissues.with_data(tissues.data @ np.float32(x)) for x in levels))
    found = contrasts.align(*scans, differ=told)
    assert found.differ == differ and found.overall > 0.7
    assert abs(found.matrix[:3, 3]).max() < 0.5
