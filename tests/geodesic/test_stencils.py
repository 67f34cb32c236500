from itertools import product

import numpy as np
from scipy.spatial.transform import Rotation

from fem_sibia.geodesic import stencils
from fem_sibia.imaging import tensors


def test_the_terms_add_up_to_the_tensor():
    turns = Rotation.random(5000, random_state=0).as_matrix()
    values = 10 ** np.random.default_rng(0).uniform(0, 4, (5000, 1, 3))
    matrices = turns * (values / values.max(axis=2, keepdims=True)) @ turns.transpose(0, 2, 1)
    matrices[:2] = np.eye(3), np.diag([1, 0.01, 0.01])
    components = np.ascontiguousarray(tensors.from_matrices(matrices), np.float32)
    weights, offsets = stencils.decompose(components)
    assert (weights >= 0).all()
    rebuilt = np.einsum("nt,nti,ntj->nij", weights.astype(float), offsets, offsets)
    np.testing.assert_allclose(rebuilt, matrices, atol=1e-4)
    assert np.abs(offsets[0][weights[0] > 0]).sum() == 3


def test_a_segment_is_blocked_by_exactly_the_cubes_it_touches():
    blockers = np.array([b for b in product(range(-3, 4), repeat=3) if any(b)])
    times = np.linspace(0, 1, 25)[:, None, None]  # includes every crossing of these offsets
    for offset in [(1, 0, 0), (1, -1, 0), (1, 1, 1), (2, 1, 0), (-3, 1, 1), (3, -2, 1), (0, 3, -1)]:
        touched = (np.abs(times * offset - blockers).max(axis=2) <= 0.5 + 1e-9).any(axis=0)
        for blocker, expected in zip(blockers, touched, strict=True):
            nodes = np.zeros((7, 7, 7), np.int32)
            nodes[*(blocker + 3)] = -1
            assert stencils.visible(nodes.ravel(), (49, 7, 1), 171, *offset) != expected
