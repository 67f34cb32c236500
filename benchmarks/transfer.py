"""`transfer` of real meshes and landmarks."""

from pathlib import Path

from measure import FEM_SIBIA, Rows, main, ours, run
from scores import maps

import fem_sibia


def ventricles(data: Path, out: Path) -> Rows:
    """Abby's, against each other brain's own labels."""
    mesh, moved = data / "abby/ventricles_rigid.xml", out / "ventricles.xdmf"
    for name in ("ernie", "bert"):
        ours(out / name, "register", data / "abby/brain_rigid.mgz", data / name / "brain.mgz")
        fem_sibia.transfer(out / name, mesh, moved, frame="tkr", force=True)
        yield {"to": name} | maps.ventricles(moved, mesh, data / name / "wmparc.mgz")


def fiducials(data: Path, out: Path) -> Rows:
    """The 32 of AFIDs, from MNI152 to Colin27."""
    folder = data / "afids"
    ours(out / "colin", "register", "template:mni152", folder / "colin27_t1_brain.nii.gz")
    points, expected = folder / "mni2009c_sym_afids.fcsv", folder / "colin27_afids.fcsv"
    found = fem_sibia.transfer(out / "colin", points, out / "a.fcsv", expected=expected, force=True)
    yield {name: found.metrics[name] for name in ("error_mm_mean", "error_mm_max")}


def pial(data: Path, out: Path) -> Rows:
    """A left pial surface of FreeSurfer, to Ernie."""
    subject = data / "pycortex_s1"
    cost = ours(out / "s1", "register", subject / "raw.nii.gz", data / "ernie/brain.mgz", "--strip")
    words = out / "s1", subject / "pia_lh.gii", "-o", out / "lh.gii", "--force", "-q"
    moving = run(*FEM_SIBIA, "transfer", *words)
    yield moving | {"of the registration's time": moving["seconds"] / cost["seconds"]}


if __name__ == "__main__":
    main(__doc__, ventricles, fiducials, pial)
