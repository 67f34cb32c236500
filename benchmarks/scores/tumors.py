"""Of a tumor's model, beside plain geometry. Regions are compared at equal volume."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from fem_sibia.imaging.image import transform
from fem_sibia.io.images.volumes import read_image, read_labels
from scores import dice, distance_to, least


class Patient:
    """A stripped T1 and its labels, on one grid. What is not `oedema` is the core."""

    def __init__(self, t1: Path, seg: Path, oedema: int = 2) -> None:
        labels = read_labels(seg)
        self.grid, self.whole = labels.grid, labels.data > 0
        self.core = self.whole & (labels.data != oedema)
        self.brain = self.whole | ndimage.binary_fill_holes(read_image(t1).data != 0)

    def fit(self, concentration: Path) -> dict[str, float]:
        """Dice, beside a ball about each region's centre and an ellipsoid with its moments."""
        points, found = transform(self.grid.affine, np.argwhere(self.brain)), {}
        emptiness = -read_image(concentration).data[self.brain]
        for name, region in ("whole", self.whole[self.brain]), ("core", self.core[self.brain]):
            spokes = points - points[region].mean(axis=0)
            whitened = np.linalg.solve(np.linalg.cholesky(np.cov(points[region].T)), spokes.T)
            found[name] = _matched(emptiness, region)
            found[f"{name}_ball"] = _matched(np.linalg.norm(spokes, axis=1), region)
            found[f"{name}_ellipsoid"] = _matched(np.linalg.norm(whitened, axis=0), region)
        return found

    def spread(self, distance: NDArray | None = None) -> float:
        """The Jaccard index of the oedema by a distance from the core, or by the Euclidean one."""
        distance = distance_to(self.core, self.grid.spacing) if distance is None else distance
        around = self.brain & ~self.core
        overlap = _matched(distance[around], self.whole[around])
        return overlap / (2 - overlap)


def _matched(costs: NDArray, region: NDArray) -> float:
    return dice(least(costs, np.count_nonzero(region)), region)


def forecast(probability: Path, case: Path, ahead: float = 120) -> dict[str, float]:
    """Beside a front whose equivalent radius goes on as between the last two visits.

    The case's truth.npz has the `tumors` of its visits and of the future, the visits' `days`, and
    the `free` voxels that a tumor may take. `held` is the share of the new growth that has a
    probability above 0.05, and `band` the volume that does, over that of the new growth.
    """
    chance, found = read_image(probability).data, {}
    with np.load(case / "truth.npz") as truth:
        (earlier, last, later), days, free = truth["tumors"][-3:], truth["days"], truth["free"]
    radii = np.cbrt([earlier.sum(), last.sum()])
    volume = np.polyval(np.polyfit(days[-2:], radii, 1), days[-1] + ahead) ** 3
    way = np.where(ndimage.binary_dilation(last, None, 30, free), distance_to(last), np.inf)
    new, possible = later & ~last, (chance > 0.05) & ~last
    for suffix, tumor in ("", chance > 0.5), ("_uniform", least(way, int(volume))):
        found[f"dice_new{suffix}"] = dice(tumor & ~last, new)
        found[f"volume_error{suffix}"] = tumor.sum() / later.sum() - 1
    return found | {"held": (possible & new).sum() / new.sum(), "band": possible.sum() / new.sum()}
