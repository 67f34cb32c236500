from mpi4py import MPI

from fem_sibia import RegisterSettings
from fem_sibia.backends.choice import Backend


def test_the_default_budget_holds_as_many_states_at_any_size():
    def budget(**changes):
        return Backend.of(RegisterSettings(**changes), MPI.COMM_SELF).budget

    assert budget(resolution=0.5) == 8 * budget() == 4 * budget(precision="float64")
    assert budget(resolution=0.5, memory_budget=3) == 3e9
