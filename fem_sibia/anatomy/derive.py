"""Derive regions.nii.gz: `python -m fem_sibia.anatomy.derive CEREBRA ALLEN OUT`.

CEREBRA and ALLEN are the label images of the two atlases in README.md. The first gives the cortex
and most organs, and the second the commissures and the brainstem.
"""

import argparse
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from fem_sibia.anatomy.regions import Region
from fem_sibia.imaging.image import Grid, Image
from fem_sibia.io.images.volumes import read_labels, write_image

CEREBRA = {
    Region.FRONTAL_LOBE: (1, 7, 8, 15, 16, 22, 30, 32, 35, 38, 42, 44),
    Region.PARIETAL_LOBE: (9, 10, 13, 31, 33, 47, 51),
    Region.TEMPORAL_LOBE: (3, 14, 18, 19, 24, 28, 36, 45),
    Region.OCCIPITAL_LOBE: (6, 12, 34, 43),
    Region.INSULA: (23,),
    Region.BASAL_GANGLIA: (4, 21, 25, 27, 49),
    Region.HIPPOCAMPUS: (48,),
    Region.DIENCEPHALON: (26, 40),
    Region.CHIASM: (17,),
    Region.BRAINSTEM: (11,),
    Region.CEREBELLUM: (2, 20, 39, 46, 50),
    Region.VENTRICLES: (5, 29, 37, 41),
}
"""The labels of the right side. Those of the left are `_LEFT` more."""
_LEFT = 51
_CALLOSUM, _SEPTUM_AND_FORNIX, _ANTERIOR_COMMISSURE = 53, (15, 54), 52
_DIENCEPHALON = range(27, 51)
_BRAINSTEM, _MIDDLE_PEDUNCLE = (*range(111, 119), *range(122, 128)), 128
_FORAMEN_MAGNUM = -62.0
_CISTERN = -11.0
"""z, in mm. Below it a cistern parts the peduncles from the temporal lobes."""
_CENTRAL_SULCUS = -22.0
"""y, in mm, where its line meets the cingulate gyrus."""
_LOBES = list(Region)[:4]
_GRID = Grid((161, 196, 166), np.c_[np.eye(4, 3), [-80, -114, -76, 1]])


def derive(cerebra: Image, allen: Image) -> Image:
    first, second = (x.resampled(_GRID, nearest=True).data for x in (cerebra, allen))
    x, y, z = np.moveaxis(_GRID.points(), -1, 0)
    parts = {region: np.isin(first, [*own, *np.add(own, _LEFT)]) for region, own in CEREBRA.items()}
    # The two sides together, less the stray voxels that thresholds have left.
    parts = {region: _smoothed(mask) for region, mask in parts.items()}
    cingulate = parts[Region.PARIETAL_LOBE] & (abs(x) < 20) & (y > _CENTRAL_SULCUS)
    parts[Region.PARIETAL_LOBE] ^= cingulate
    parts[Region.FRONTAL_LOBE] |= cingulate
    # CerebrA's brainstem lacks the front of the midbrain, and goes on into the spinal cord.
    whole = np.isin(second, _BRAINSTEM) | (parts[Region.BRAINSTEM] & (second == _MIDDLE_PEDUNCLE))
    stem = parts[Region.BRAINSTEM] | whole
    parts[Region.BRAINSTEM] = _smoothed(whole & (z > _FORAMEN_MAGNUM))
    deep = parts[Region.DIENCEPHALON] | np.isin(second, _DIENCEPHALON)
    deep |= parts[Region.CHIASM] & (abs(x) > 9)  # the optic tracts
    commissures = (second == _CALLOSUM) & (abs(x) <= 12)
    commissures |= np.isin(second, (*_SEPTUM_AND_FORNIX, _ANTERIOR_COMMISSURE)) & (abs(x) <= 6)

    # All space goes to the nearest of these. Nuclei and commissures get no CSF to cross by.
    seeds = {lobe: parts[lobe] for lobe in _LOBES}
    seeds[Region.TEMPORAL_LOBE] |= parts[Region.HIPPOCAMPUS]
    seeds |= {Region.AROUND_BRAINSTEM: stem, Region.AROUND_CEREBELLUM: parts[Region.CEREBELLUM]}
    distances = [ndimage.gaussian_filter(_away(mask), 1.0) for mask in seeds.values()]
    labels = np.array(list(seeds), np.uint8)[np.argmin(distances, axis=0)]
    # Above the cistern, what is nearest to the midbrain is the cerebrum's all the same.
    lobes = np.array(_LOBES, np.uint8)[np.argmin(distances[: len(_LOBES)], axis=0)]
    beside = _away(stem) <= 2
    above = (labels == Region.AROUND_BRAINSTEM) & (z > _CISTERN) & ~beside
    labels[above] = lobes[above]

    cerebrum = np.isin(labels, _LOBES)
    labels[cerebrum & (_away(parts[Region.INSULA]) <= 3) & (first % _LEFT == 0)] = Region.INSULA
    labels[parts[Region.INSULA]] = Region.INSULA
    nuclei = _closed(parts[Region.BASAL_GANGLIA] | parts[Region.DIENCEPHALON], 6)
    labels[cerebrum & nuclei & ~parts[Region.TEMPORAL_LOBE]] = Region.BASAL_GANGLIA
    # A rim, so that no wall cuts the fibres that come down the internal capsule.
    rim = beside & (z > _CISTERN) & (_away(deep) <= 3)
    labels[(_closed(deep, 2) & (cerebrum | (z > _CISTERN))) | rim] = Region.DIENCEPHALON
    labels[_smoothed(commissures)] = Region.CORPUS_CALLOSUM
    labels[parts[Region.CHIASM] & (abs(x) <= 9)] = Region.CHIASM
    for organ in (Region.HIPPOCAMPUS, Region.CEREBELLUM, Region.BRAINSTEM, Region.VENTRICLES):
        labels[ndimage.binary_fill_holes(parts[organ])] = organ
    middle = len(labels) // 2
    return Image(labels[middle:], _GRID.part((middle, 0, 0), _GRID.shape).affine)


def _smoothed(mask: NDArray) -> NDArray:
    return ndimage.gaussian_filter(mask / 2 + mask[::-1] / 2, 0.7) > 0.45


def _away(mask: NDArray) -> NDArray:
    return ndimage.distance_transform_edt(~mask).astype(np.float32)


def _closed(mask: NDArray, radius: float) -> NDArray:
    return _away(_away(mask) > radius) > radius


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("cerebra", "allen", "out"):
        parser.add_argument(name, type=Path)
    given = parser.parse_args()
    write_image(
        given.out, derive(read_labels(given.cerebra), read_labels(given.allen)), labels=True
    )
