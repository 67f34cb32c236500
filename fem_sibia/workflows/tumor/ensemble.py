"""What several atlases say of one patient: their mean and their spread."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_sibia.imaging.image import Image
from fem_sibia.io.images.volumes import write_image
from fem_sibia.io.runs.folder import RunFolder
from fem_sibia.io.xdmf import write_fields
from fem_sibia.report import Panel, write_report
from fem_sibia.runtime.ranks import dealt
from fem_sibia.workflows import outputs
from fem_sibia.workflows.tumor.coupling import Coupled
from fem_sibia.workflows.tumor.patients import channel

_COMPARED = (
    "dice_brain",
    "dice_tumor",
    "rho",
    "total_diffusivity",
    "infiltration_length_mm",
    "front_travel_mm",
    "displaced_ml",
    "largest_push_mm",
    "midline_shift_mm",
    "simulated_midline_shift_mm",
)
_FLAGS = ("on_bound", "not_identified")


def matched(seeds: list[NDArray]) -> NDArray:
    """(atlases, foci, 3): the seeds of the foci that every atlas has, paired by their places.

    Foci are ordered by their size in the atlas, and a small one may count in only some atlases.
    """
    from scipy.optimize import linear_sum_assignment

    fewest = min(seeds, key=len)
    distances = (np.linalg.norm(fewest[:, None] - own, axis=2) for own in seeds)
    return np.array([s[linear_sum_assignment(d)[1]] for s, d in zip(seeds, distances, strict=True)])


class Ensemble:
    def __init__(self) -> None:
        self._rows: list[dict[str, Any]] = []
        self._parameters: list[dict[str, float]] = []
        self._tumors: list[Image] = []
        self._seeds: list[NDArray] = []
        self._atlases: list[dict[str, Any]] = []

    def add(self, name: str, coupled: Coupled) -> None:
        self._patient, self._grid = coupled.patient, coupled.case.patient_grid
        self._tumors.append(coupled.whole.pull(coupled.grown.final, coupled.patient.grid))
        self._seeds.append(np.array(coupled.metrics["seed_patient_mm"]))
        self._atlases.append(asdict(coupled.case.reference))
        self._parameters.append(coupled.metrics.get("parameters", {}))
        row = {"run": name, "atlas": Path(coupled.case.reference.path).name}
        row |= {key: coupled.metrics[key] for key in _COMPARED if key in coupled.metrics}
        for flag in filter(coupled.metrics.__contains__, _FLAGS):
            row[flag] = " ".join(coupled.metrics[flag])
        self._rows.append(row | {"seed_patient_mm": coupled.metrics["seed_patient_mm"]})

    def write(self, run: RunFolder, comm: MPI.Comm) -> dict[str, Any]:
        """Write the mean concentration and its standard deviation; return the run's record."""
        metrics: dict[str, Any] = {"atlases": len(self._rows)}
        for key in (key for key in _COMPARED if all(key in row for row in self._rows)):
            values = [row[key] for row in self._rows]
            metrics |= {key: np.mean(values), f"{key}_sd": np.std(values, ddof=1)}
        for flag in filter(self._rows[0].__contains__, _FLAGS):
            metrics[flag] = sorted({name for row in self._rows for name in row[flag].split()})
        if names := self._parameters[0]:
            metrics["parameters"] = {n: np.mean([x[n] for x in self._parameters]) for n in names}
        seeds = matched(self._seeds)
        metrics["seed_patient_mm"] = seeds.mean(axis=0).round(2)
        metrics["seed_sd_mm"] = np.sqrt(seeds.var(axis=0, ddof=1).sum(axis=1))
        notes = ["The figures are means over the atlases; the seeds are in the patient's world."]
        record = run.record(
            metrics=metrics, notes=notes, tables={"Atlases": self._rows}, atlases=self._atlases
        )

        stack = np.stack([tumor.data for tumor in self._tumors]).clip(0, 1)
        mean, spread = map(self._tumors[0].with_data, (stack.mean(0), stack.std(0, ddof=1)))
        tissues, observed = channel(self._patient, slice(3)), channel(self._patient, 3)
        outline = {"segmented tumor": observed}
        panels = [
            Panel("Mean concentration", tissues, "tissue", mean, outline, maximum=1),
            Panel("Its standard deviation", tissues, "tissue", spread, outline, quantity="spread"),
        ]
        fields = {"tumor": mean, "tumor_sd": spread, "observed_tumor": observed}
        dealt(
            comm,
            [
                lambda: write_report(
                    run.path(""), record, panels, focus=outputs.centre_of(observed)
                ),
                lambda: write_image(run.path("tumor.nii.gz"), outputs.placed_on(self._grid, mean)),
                lambda: write_image(
                    run.path("tumor_sd.nii.gz"), outputs.placed_on(self._grid, spread)
                ),
                lambda: write_fields(run.path("fields.xdmf"), fields, region=self._patient),
            ],
        )
        return record
