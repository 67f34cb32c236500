"""Of a plan in a brain that FreeSurfer has labelled."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fem_sibia.io.images.volumes import read_labels
from scores import dice, distance_to
from scores.maps import VENTRICLES

REGIONS = {
    "left": [*range(1000, 2000), *range(3000, 4000), 5001],
    "right": [*range(2000, 3000), *range(4000, 5000), 5002],
    "cerebellum": [7, 8, 46, 47],
    "callosum": list(range(251, 256)),
    "brainstem": [16],
    "hippocampus_left": [17],
    "hippocampus_right": [53],
    "ventricles": list(VENTRICLES),
}
BEYOND = {"tentorium": "cerebellum", "falx": "left", "callosum": "callosum"}
"""What lies across each site, from the right hemisphere."""


def region(labels: NDArray, name: str) -> NDArray:
    return np.isin(labels, REGIONS[name])


def target(plan: Path, seg: Path, labels: NDArray, site: str) -> dict[str, float]:
    """A margin of 15 mm has to hold what is within 13, and to cross the callosum but no wall."""
    inside, away = read_labels(plan).data > 0, distance_to(read_labels(seg).data > 0)
    beyond, found = region(labels, BEYOND[site]), {}
    found["covered"] = inside[region(labels, "right") & (away <= 13)].mean()
    if site == "callosum":
        return found | {"crossed": inside[beyond & (away <= 13)].mean()}
    leaks = {"leak_ml": inside & beyond, "leak_plain_ml": (away <= 15) & beyond}
    return found | {name: np.count_nonzero(x) / 1000 for name, x in leaks.items()}


def organs(folder: Path, labels: NDArray) -> dict[str, float]:
    names = "brainstem", "hippocampus_left", "hippocampus_right", "ventricles"
    return {x: dice(read_labels(folder / f"{x}.nii.gz").data > 0, region(labels, x)) for x in names}
