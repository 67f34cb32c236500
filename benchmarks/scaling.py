"""Two ranks against one, with one thread each."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from measure import FEM_SIBIA, MPIEXEC, Rows, main, run


def ranks(data: Path, out: Path) -> Rows:
    """`register` at 0.7 mm. Two runs at once show what the machine itself makes of two cores."""
    words = "register", data / "abby/brain.mgz", data / "ernie/brain.mgz", "--resolution", 0.7

    def cost(count: int, name: str = "run") -> dict[str, float]:
        flags = "-o", out / name, "--force", "-q", "--threads", 1
        return run(MPIEXEC, "-n", count, *FEM_SIBIA, *words, *flags)

    for _ in range(3):
        one, two = cost(1), cost(2)
        with ThreadPoolExecutor() as pool:
            both = max(x["seconds"] for x in pool.map(cost, (1, 1), ("run", "other")))
        row = one | {f"{name} on two": value for name, value in two.items()}
        row["gain"] = one["seconds"] / two["seconds"]
        yield row | {"gain of two runs at once": 2 * one["seconds"] / both}


if __name__ == "__main__":
    main(__doc__, ranks)
