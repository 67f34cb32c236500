"""A growth solve on a bare box, with no brain around it."""

from functools import partial

import numpy as np

from fem_sibia import Forms
from fem_sibia.backends.choice import Backend
from fem_sibia.backends.diffusion import Conductivity, LinearStep, NonlinearStep
from fem_sibia.backends.growth import Growth, Reaction
from fem_sibia.backends.law import AXES


def growth_on(box, inside, k=None, rate=None, name="matrix-free", forms=None, **more):
    """With the diffusivity `k` at the vertices, or else that of the forms in white matter."""
    backend, ones = Backend(name, "float64", forms=forms or Forms()), inside * 1.0
    given = {"_rate": ones if rate is None else rate, "_inside": ones, "wm": ones, "gm": 0}
    given |= {"_grey_diffusion": 0, **dict(zip(AXES, box.frame[:3, :3].ravel(), strict=True))}
    sweeps = partial(backend.diffusion, box, inside)
    if k is None:
        conductivity = Conductivity(box, backend.law, given, fibres=False)
        values = {name: x.value for name, x in backend.forms.free.items()}
        step = NonlinearStep(conductivity, next(conductivity.probed(values, [0])), sweeps)
    else:
        step = LinearStep(box, {0: k}, sweeps)
    return Growth(box, Reaction(box, backend.law, given), step, **{"steps": 12} | more)


def grown(growth, c, **coefficients):
    """Of a single species."""
    return growth([c[None], *(np.array(coefficients[name]) for name in growth.names)])[0]
