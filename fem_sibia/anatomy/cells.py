"""The tags of a template's cells and facets, from the tissues of the patient that it lies in."""

from dataclasses import replace
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from fem_sibia.anatomy.regions import Region, regions_at
from fem_sibia.anatomy.template import Facet, Part
from fem_sibia.imaging.anatomy import Anatomy
from fem_sibia.imaging.image import Image
from fem_sibia.meshing import quality
from fem_sibia.meshing.mesh import Block, Mesh, locate

_PROBES = 0.138 + 0.448 * np.eye(4, dtype=np.float32)
"""Barycentric coordinates of the rule with four points."""
_LINED, _UNLINED = 0.1, (0.4, 0.6)
"""The share of ventricle that makes a cell one: within the template's, and else in fluid or not."""


class Tissue(IntEnum):
    CORTEX = 1
    WHITE_MATTER = 2
    VENTRICLES = 3
    CEREBELLUM = 4
    BRAINSTEM = 5
    DEEP_GREY_MATTER = 6
    OTHER_CSF = 7
    OEDEMA = 8
    CORE = 9
    CAVITY = 10


def tagged(template: Mesh, points: NDArray, patient: Anatomy, ventricles: Image) -> Mesh:
    """The template at these `points`. Each cell takes what fills most of it."""
    solid, dura = template.blocks
    probes = _PROBES @ points.astype(np.float32)[solid.cells]

    def share(image: Image | None) -> NDArray:
        return image.sample(probes).mean(axis=1) if image else np.zeros(len(probes))

    grey, white, _ = share(patient.tissues).T
    tumor, cavity, fluid = share(patient.tumor), share(patient.cavity), share(ventricles)
    core = share(patient.core) if patient.core else tumor
    region = abs(regions_at(template.points[solid.cells].mean(axis=1)))
    below, lined = solid.data["parts"] == Part.FOSSA, solid.data["parts"] == Part.VENTRICLES
    empty = grey + white + tumor + cavity < 0.5
    stem = np.isin(region, (Region.BRAINSTEM, Region.AROUND_BRAINSTEM))
    nuclei = np.isin(region, (Region.BASAL_GANGLIA, Region.HIPPOCAMPUS, Region.VENTRICLES))
    rules = {
        Tissue.CAVITY: cavity > 0.5,
        Tissue.CORE: (tumor + cavity > 0.5) & (core > tumor / 2),
        Tissue.OEDEMA: tumor + cavity > 0.5,
        # The wall stays the template's smooth one unless the patient clearly differs.
        Tissue.VENTRICLES: fluid > np.where(lined, _LINED, np.where(empty, *_UNLINED)),
        Tissue.OTHER_CSF: empty,
        Tissue.BRAINSTEM: (below & stem) | (region == Region.BRAINSTEM),
        Tissue.CEREBELLUM: below,
        # The thalamus is as bright in a T1 as white matter nearly is.
        Tissue.DEEP_GREY_MATTER: (region == Region.DIENCEPHALON) | (nuclei & (grey > white)),
        Tissue.CORTEX: grey > white,
    }
    tags = np.select(list(rules.values()), list(rules), Tissue.WHITE_MATTER).astype(np.int32)

    faces, pairs = quality.neighbours(solid.cells)
    marks = np.zeros(len(faces), np.int32)
    marks[locate(dura.cells, faces)] = dura.data["tags"]
    marks[np.not_equal(*(tags[pairs] == Tissue.VENTRICLES).T)] = Facet.VENTRICLE_WALL
    marks[pairs[:, 1] < 0] = Facet.OUTER_SURFACE
    blocks = [
        Block("tetra", solid.cells, {"tags": tags}),
        Block("triangle", faces[marks > 0], {"tags": marks[marks > 0]}),
    ]
    kinds = [*((x, 3) for x in Tissue), *((x, 2) for x in Facet)]
    names = {x.name.lower().replace("_", " "): (int(x), dimension) for x, dimension in kinds}
    return replace(template, points=points, blocks=blocks, names=names)
