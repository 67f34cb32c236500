"""The forward problem of registration, on the tape."""

from numpy.typing import NDArray

from fem_sibia.backends.interface import ImageSpace
from fem_sibia.backends.transport import Transport
from fem_sibia.inverse.tape import Field, apply


class SymmetricTransport:
    """Transport of the moving state onto the fixed one, or of both to half way.

    Half way, the scheme blurs both images alike, and both images' edges guide the velocity.
    """

    def __init__(
        self,
        space: ImageSpace,
        channels: int,
        epsilon: float,
        budget: float,
        symmetric: bool,
        steps: int | None = None,
        repeatable: bool = False,
    ) -> None:
        factors = (0.5, -0.5) if symmetric else (1.0,)
        share, scratch = budget / len(factors), list[NDArray]()
        self._transports = [
            Transport(
                space,
                channels,
                epsilon=epsilon,
                factor=f,
                budget=share,
                steps=steps,
                repeatable=repeatable,
                scratch=scratch,
            )
            for f in factors
        ]

    def record(self, moving: Field, fixed: Field, velocity: Field) -> list[Field]:
        states = [moving, fixed]
        for n, transport in enumerate(self._transports):
            states[n] = apply(transport, states[n], velocity)
        return states

    @property
    def steps(self) -> int:
        return sum(transport.steps for transport in self._transports)
