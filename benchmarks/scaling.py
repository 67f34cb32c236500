"""Two ranks against one, with one thread each."""

from pathlib import Path

from measure import FEM_SIBIA, MPIEXEC, Rows, main, metrics, run


def ranks(data: Path, out: Path) -> Rows:
    """`register` at 0.7 mm. Memory is the largest rank's."""
    words = "register", data / "abby/brain.mgz", data / "ernie/brain.mgz", "--resolution", 0.7
    for count in (1, 2, 1, 2):
        flags = "-o", out / "run", "--force", "-q", "--threads", 1
        cost = run(MPIEXEC, "-n", count, *FEM_SIBIA, *words, *flags)
        yield {"ranks": str(count)} | cost | {"l2_ratio": metrics(out / "run")["l2_ratio"]}


if __name__ == "__main__":
    main(__doc__, ranks)
