"""The template of the whole brain, carried to a patient and tagged."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from fem_sibia.anatomy.cells import Tissue, tagged
from fem_sibia.anatomy.template import Part, template
from fem_sibia.anatomy.tissues import estimate_tissues
from fem_sibia.errors import SolverError
from fem_sibia.imaging.anatomy import Anatomy
from fem_sibia.imaging.image import Image
from fem_sibia.io.images import subjects
from fem_sibia.io.meshes import xdmf
from fem_sibia.io.runs.folder import RunFolder, open_run
from fem_sibia.meshing import quality
from fem_sibia.meshing.mesh import Block, Mesh
from fem_sibia.meshing.motion import carry, field_map
from fem_sibia.meshing.snapping import snapped
from fem_sibia.report import Panel, write_report
from fem_sibia.report.cuts import Cells
from fem_sibia.workflows import outputs
from fem_sibia.workflows.margin.atlas import CarriedAtlas
from fem_sibia.workflows.plan.scan import CAVITY, CORE, OEDEMA

logger = logging.getLogger(__name__)

_LEAST_QUALITY = 0.15
_NOTE = (
    "The outer surface, the falx and the tentorium are the atlas's, carried to this scan. A cell "
    "has the tissue that fills most of it, so a sulcus that is thinner than a cell is closed."
)


@dataclass(frozen=True, eq=False)
class BrainMesh:
    mesh: Mesh
    scan: Image
    focus: np.ndarray
    metrics: dict[str, float]

    @classmethod
    def of(cls, mapped: Path, scan: Image, labels: Image | None, size: float) -> "BrainMesh":
        """`mapped` is a run from the default atlas to the stripped `scan`, with `plan`'s labels."""
        logger.info("carrying the whole brain's template")
        labels = labels or scan.with_data(np.zeros(scan.grid.shape, np.uint8))
        lesion = labels.with_data(labels.data > 0)
        carried = CarriedAtlas.of(mapped, scan.with_data((scan.data > 0) | lesion.data))
        if carried.own is None:
            found = estimate_tissues(scan, lesion, subjects.read_atlas(None).anatomy)
            carried = replace(carried, own=found.tissues.resampled(carried.brain.grid))
        assert carried.own
        tumor, core, cavity = (
            labels.with_data(np.isin(labels.data, x)).cropped()
            for x in ((CORE, OEDEMA), CORE, CAVITY)
        )
        ventricles = carried.brain.with_data(carried.parcellation(lesion).ventricles).cropped()
        own, move = template(size), field_map(open_run(mapped).inverse_warp())
        solid = own.blocks[0]
        lined = Block("tetra", solid.cells, {"tags": solid.data["parts"] // Part.VENTRICLES})
        walls, pairs = quality.neighbours(solid.cells[solid.data["parts"] == Part.VENTRICLES])
        moved = carry(
            replace(own, blocks=[lined]),
            lambda points: snapped(move(points), walls[pairs[:, 1] < 0], ventricles),
            min_quality=_LEAST_QUALITY,
            smooth=False,
        )
        if inverted := moved.metrics["inverted_cells_after"]:
            raise SolverError(f"the map inverts {inverted} cells beyond repair; try another --size")
        made = tagged(own, moved.points, Anatomy(carried.own, tumor, core, cavity), ventricles)
        volumes = quality.volumes(made.points, solid.cells) / 1000
        volumes = np.bincount(made.blocks[0].data["tags"], volumes, len(Tissue) + 1)
        metrics = {f"mesh_{x.name.lower()}_ml": float(volumes[x]) for x in Tissue if volumes[x]}
        names = {"mesh_vertices": "vertices", "mesh_cells": "cells"}
        names |= {f"mesh_quality_{x}": f"quality_{x}_after" for x in ("min", "p1", "median")}
        focus = (
            outputs.heart_of(lesion)
            if lesion.data.any()
            else outputs.centre_of(ventricles) + [12, 0, 0]
        )
        return cls(
            made, scan, focus, {name: moved.metrics[x] for name, x in names.items()} | metrics
        )

    def write(
        self, run: RunFolder, metrics: dict[str, Any], links: dict[str, str]
    ) -> dict[str, Any]:
        """The mesh and its page. Returns the record, with these further `metrics`."""
        xdmf.write(run.path("brain.xdmf"), self.mesh)
        record, scan = (
            run.record(metrics=metrics | self.metrics, notes=[_NOTE]),
            self.scan.cropped(),
        )
        solid, facets = (
            {
                name: block.cells[block.data["tags"] == tag]
                for name, (tag, dimension) in self.mesh.names.items()
                if dimension == block.dimension
            }
            for block in self.mesh.blocks
        )
        cells = Cells(self.mesh.points, solid, facets)
        panels = [Panel("The scan", scan), Panel("The mesh, cut", scan, cells=cells)]
        write_report(run.path(""), record, panels, focus=self.focus, links=links)
        return record
