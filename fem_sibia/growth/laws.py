"""The built-in growth laws, each as the `Forms` that a caller could have written."""

from dataclasses import replace

import numpy as np

from fem_sibia.errors import InputError
from fem_sibia.forms import growth, observation
from fem_sibia.growth.brain import Brain
from fem_sibia.growth.model import Model
from fem_sibia.imaging.image import Image
from fem_sibia.settings.forms import Forms, Observation, Parameter, Species


def built_in(name: str) -> Forms:
    """The law that `--model` names. The logistic law is that of empty forms."""
    if name == "gompertz":
        return Forms(reaction=growth.gompertz)
    if name == "allee":
        return Forms(reaction=growth.allee, parameters={"theta": Parameter(0.1, bounds=(0, 1))})
    if name == "necrosis":
        return Forms(
            species={
                "living": Species(reaction=growth.proliferating, diffusivity=growth.crowded),
                "necrotic": Species(reaction=growth.dying, diffusivity=0),
            },
            parameters={"death_rate": Parameter(1, bounds=(0.01, 6))},
            observations={"necrosis": Observation(observation.necrosis_outline, "necrosis")},
        )
    return Forms()


def combined(name: str, forms: Forms) -> Forms:
    """A built-in law with a caller's forms, which may add to it and set its parameters."""
    law = built_in(name)
    if not law.given:
        return forms
    if forms.reaction or forms.species or (forms.diffusivity and law.species):
        raise InputError(f"your forms have a growth law of their own; leave out the model {name}")
    return replace(
        forms,
        reaction=law.reaction,
        species=law.species,
        parameters={**law.parameters, **forms.parameters},
        observations={**law.observations, **forms.observations},
    )


def with_parameters(model: Model, forms: Forms, brain: Brain) -> Model:
    """With the forms' images and the first values of their parameters, unless it has its own.

    A number that the forms hold fixed always counts.
    """
    values: dict[str, float | Image] = dict(forms.images)
    for name, parameter in forms.free.items():
        values[name] = float(parameter.value)
        if parameter.spacing:
            grid = brain.lattice(parameter.spacing).grid
            values[name] = Image(np.full(grid.shape, float(parameter.value)), grid.affine)
    fixed = {name: float(x) for name, x in forms.parameters.items() if not isinstance(x, Parameter)}
    return replace(model, parameters={**values, **model.parameters, **fixed})
