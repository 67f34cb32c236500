"""The default atlas's regions in a patient: the walls, the organs, and where a tumor is."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from fem_sibia.anatomy.compartments import borders, compartments_of, dented
from fem_sibia.anatomy.regions import Region, regions_at, share_at
from fem_sibia.geodesic.plans import straight_distance
from fem_sibia.imaging.image import Image

ORGANS = {
    "brainstem": (Region.BRAINSTEM, 0),
    "chiasm": (Region.CHIASM, 0),
    "hippocampus_left": (Region.HIPPOCAMPUS, -1),
    "hippocampus_right": (Region.HIPPOCAMPUS, 1),
    "ventricles": (Region.VENTRICLES, 0),
    "cerebellum": (Region.CEREBELLUM, 0),
}
"""The region of each, and its side: 0 for both."""

_EVIDENCE = {
    Region.BRAINSTEM: (0.1, 0.1, -0.3),
    Region.CEREBELLUM: (0.1, 0.1, -0.3),
    Region.HIPPOCAMPUS: (0.2, -0.2, -0.2),
    Region.VENTRICLES: (-0.4, -0.4, 0.4),
}
"""What grey matter, white matter and CSF in the patient add to the atlas's share of an organ."""
_DOUBT = 1.5
"""Millimetres, by which a mapped outline is blurred before the patient's tissues move it."""
_PART_OF = {
    Region.HIPPOCAMPUS: Region.TEMPORAL_LOBE,
    Region.AROUND_BRAINSTEM: Region.BRAINSTEM,
    Region.AROUND_CEREBELLUM: Region.CEREBELLUM,
}
_LEAST_SHARE, _BOTH_SIDES = 0.05, 0.2


@dataclass(frozen=True, eq=False)
class Parcellation:
    """Arrays are on the grid of `brain`."""

    brain: Image
    points: NDArray
    """Where each voxel lies in the atlas."""
    lesion: NDArray
    """All of the tumor, and any cavity."""
    tissues: Image | None = None
    """The patient's own, on any grid."""

    @cached_property
    def regions(self) -> NDArray:
        regions, grid = regions_at(self.points), self.brain.grid
        for box in ndimage.find_objects(self.lesion.view(np.uint8)):
            regions[box] = dented(regions[box], self.lesion[box], grid.spacing)
        return regions

    @cached_property
    def dura(self) -> NDArray:
        """The falx, the tentorium and the cisterns around the brainstem and the chiasm."""
        inside = compartments_of(self.regions) * (self.brain.data | self.lesion)
        return borders(inside, self.lesion)

    @cached_property
    def ventricles(self) -> NDArray:
        """Less what the tumor fills."""
        return self._outline(Region.VENTRICLES, 0) & ~self.lesion

    def organs(self) -> dict[str, NDArray]:
        return {
            name: self.ventricles if name == "ventricles" else self._outline(*where)
            for name, where in ORGANS.items()
        }

    def location(self, tumor: NDArray, organs: dict[str, NDArray], reach: float) -> dict[str, Any]:
        """Its side, its share in each lobe or other part, and the organs within `reach` mm."""
        labels = self.regions[tumor]
        left = np.mean(labels < 0)
        side = "both" if min(left, 1 - left) >= _BOTH_SIDES else "left" if left > 0.5 else "right"
        shares = np.bincount(abs(labels), minlength=len(Region) + 1) / len(labels)
        for part, whole in _PART_OF.items():
            shares[whole], shares[part] = shares[whole] + shares[part], 0
        parts = sorted((x for x in Region if shares[x] >= _LEAST_SHARE), key=lambda x: -shares[x])
        distance = straight_distance(self.brain.with_data(tumor), reach)
        least = {name: float(distance[x].min(initial=np.inf)) for name, x in organs.items()}
        near = sorted((name for name in least if least[name] <= reach), key=least.__getitem__)
        return {
            "side": side,
            "lobes": {x.name.lower(): round(float(shares[x]), 2) for x in parts},
            "organs_mm": {name: round(least[name], 1) for name in near},
            "reach_mm": reach,
        }

    def _outline(self, region: Region, side: int) -> NDArray:
        found, grid = np.zeros(self.regions.shape, bool), self.brain.grid
        marked = self.regions == side * region if side else abs(self.regions) == region
        if not marked.any():
            return found
        (tight,), width = ndimage.find_objects(marked.view(np.uint8)), 3 * _DOUBT / grid.spacing
        start = np.maximum([axis.start for axis in tight] - np.ceil(width).astype(int), 0)
        stop = np.minimum([axis.stop for axis in tight] + np.ceil(width).astype(int), grid.shape)
        box, part = tuple(map(slice, start, stop)), grid.part(start, stop)
        share = share_at(region, self.points[box])
        if region in _EVIDENCE and self.tissues is not None:
            evidence = self.tissues.resampled(part).data @ np.array(_EVIDENCE[region], np.float32)
            share = Image(share, part.affine).blurred(_DOUBT).data + evidence
        # An organ that the tumor has pressed aside is no part of it.
        found[box] = ndimage.binary_fill_holes(share > 0.5) & (marked[box] | ~self.lesion[box])
        if region != Region.CHIASM:  # which stripping often takes away
            found[box] &= self.brain.data[box]
        return found
