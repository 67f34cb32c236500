"""The model of a run: a built-in law, a caller's forms, and the images that those name."""

import os
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from fem_sibia.backends.choice import Backend
from fem_sibia.backends.pointwise.symbols import names_in
from fem_sibia.errors import InputError
from fem_sibia.growth import laws
from fem_sibia.growth.model import Tumor
from fem_sibia.growth.observation import SHARPNESS, expressions
from fem_sibia.growth.scan import Scan
from fem_sibia.imaging.image import Image
from fem_sibia.io.images.memory import as_files
from fem_sibia.io.images.volumes import read_image
from fem_sibia.runtime.ranks import on_root
from fem_sibia.settings.forms import GROWTH_FORMS, LAWS, Forms, Observation
from fem_sibia.settings.solver import SolverSettings


@dataclass(frozen=True, eq=False)
class ChosenModel:
    law: str
    """The name of the built-in one."""
    given: Forms
    """The caller's."""
    backend: Backend
    """Its forms are both together, with their images read."""

    @classmethod
    def of(
        cls, law: str, forms: Forms | None, settings: SolverSettings, comm: MPI.Comm
    ) -> "ChosenModel":
        """Collective. Whatever the functions alone show to be wrong is refused here."""
        backend = Backend.of(settings, comm, forms)
        whole = laws.combined(law, backend.forms)
        images = {name: on_root(comm, partial(_read, x, name)) for name, x in whole.images.items()}
        observations = {
            name: x if x is None or x.label else replace(x, **on_root(comm, _reader(name, x)))
            for name, x in whole.observations.items()
        }
        read = replace(backend, forms=replace(whole, images=images, observations=observations))
        _require_used(read)
        return cls(law if law in LAWS else LAWS[0], backend.forms, read)

    @property
    def inputs(self) -> dict[str, Any]:
        """The files that the forms come from or name, for a run's metadata."""
        given, observations = self.given, [x for x in self.given.observations.values() if x]
        named = [*given.images.values(), *(x.data for x in observations if not x.label)]
        named += [x.mask for x in observations]
        files = {"model": given.source, "images": [x for x in named if _is_path(x)]}
        return {role: paths for role, paths in files.items() if paths}

    def tumor(self, tumor: Tumor) -> Tumor:
        """With what a parameter file has to say of this model."""
        own = tuple(name for name in self.given.given if name in GROWTH_FORMS)
        # A parameter that only an observation takes is no part of the simulated tumor.
        needed = names_in(*self.backend.law.expressions)
        values = {name: x for name, x in tumor.model.parameters.items() if name in needed}
        model = replace(tumor.model, parameters=values)
        return replace(tumor, model=model, own_forms=own, law=self.law)

    def observed(self, scan: Scan, time: float = 1.0) -> Scan:
        """The scan at a time, with the observations of the images that lie in its space."""
        forms = self.backend.forms
        centre = [focus.middle for focus in scan.foci]
        for name, image in forms.images.items():
            if (
                not image.with_data(np.ones_like(image.data))
                .sample(np.reshape(centre, (-1, 3)))
                .all()
            ):
                raise InputError(
                    f"your image {name} does not cover the tumor; align it with the scan"
                )
        for name, x in forms.observations.items():
            if x and x.time and x.time > time:
                raise InputError(
                    f"the time of your observation {name} is after the scan's, {time:g}"
                )
            if x and {"core": not scan.has_core, "necrosis": not scan.necrosis}.get(x.label or ""):
                raise InputError(
                    f"the model is fitted to the segmentation's {x.label}, which this one does not "
                    "tell apart; give labels for oedema, enhancing tumor and necrosis, as in BraTS"
                )
        own = {name: x for name, x in forms.observations.items() if x and not x.label}
        return replace(scan, observations={**scan.observations, **own})


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def _read(given: Any, name: str, finite: bool = True) -> Image:
    with as_files({name: given}) as files:
        if not _is_path(files[name]):
            raise InputError(
                f"{name} must be a path or a nibabel image, not {type(given).__name__}"
            )
        return read_image(Path(files[name]), finite=finite)


def _reader(name: str, observation: Observation) -> Any:
    def read() -> dict[str, Image]:
        """The data times their mask, so that interpolation does not mix in what is left out."""
        data = _read(observation.data, name, finite=False)
        mask = np.isfinite(data.data).astype(np.float32)
        if observation.mask is not None:
            mask *= _read(observation.mask, f"{name}_mask").resampled(data.grid).data.clip(0, 1)
        values = np.where(mask > 0, data.data, 0) * mask
        return {"data": data.with_data(values), "mask": data.with_data(mask)}

    return read


def _require_used(backend: Backend) -> None:
    law, forms = backend.law, backend.forms
    used = law.expressions
    for name, observation in forms.observations.items():
        used += expressions(law, name, observation, SHARPNESS) if observation else []
    for name in sorted({*forms.parameters, *forms.images} - set(names_in(*used))):
        raise InputError(f"no function of the model takes {name}; use it, or leave it out")
