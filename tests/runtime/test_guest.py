"""fem-sibia inside another program. Each test has a process of its own."""

import json

import nibabel
import phantoms
import pytest
from scipy import ndimage

CALL = """
import fem_sibia
def call(out, **options):
    settings = fem_sibia.RegisterSettings(resolution=8, stages=(1,), iterations=3)
    scans = "moving.nii", "fixed.nii"
    return fem_sibia.register(*scans, out, settings=settings, force=True, **options)
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("guest")
    phantoms.write_scan(folder / "moving.nii")
    phantoms.write_scan(folder / "fixed.nii", phantoms.bend)
    return folder


def test_some_ranks_may_call_alone_and_their_messages_are_left_alone(folder, mpiexec):
    code = """
from mpi4py import MPI
world = MPI.COMM_WORLD
group = world.Split(world.rank < 2)
if world.rank < 2:
    waiting = group.irecv(source=MPI.ANY_SOURCE, tag=MPI.ANY_TAG)
    assert call("group", comm=group).metrics["l2_ratio"] < 1
    group.send("mine", 1 - group.rank)
    assert waiting.wait() == "mine"
    assert call("group", comm=group).metrics["l2_ratio"] < 1
world.barrier()
print("done")
"""
    assert mpiexec(3, "-m", "mpi4py", "-c", CALL + code, cwd=folder).stdout.count("done") == 3


@pytest.fixture(scope="module")
def report(folder, mpiexec):
    code = """
import json, multiprocessing, os, signal, numba
def state():
    config = numba.config
    settings = config.CACHE_DIR, config.THREADING_LAYER_PRIORITY, numba.get_num_threads()
    return dict(os.environ), settings
caught, before = [], state()
for number in (signal.SIGTERM, signal.SIGPIPE):
    signal.signal(number, lambda number, _: caught.append(signal.Signals(number).name))
exec(CALL)
call("alone")
after = state()
for number in (signal.SIGTERM, signal.SIGPIPE):
    signal.raise_signal(number)
signal.signal(signal.SIGTERM, signal.SIG_DFL)
with multiprocessing.get_context("fork").Pool(1) as pool:
    try:
        forked = str(pool.apply_async(call, ["forked"]).get(60))
    except fem_sibia.SibiaError as error:
        forked = str(error)
print(json.dumps({"states": [before, after], "caught": caught, "forked": forked}))
"""
    environment = {"FEM_SIBIA_CACHE": None, "NUMBA_CACHE_DIR": None, "OMP_NUM_THREADS": "1"}
    done = mpiexec(None, "-c", f"CALL = {CALL!r}" + code, cwd=folder, env=environment)
    return json.loads(done.stdout)


def test_the_callers_signal_handlers_stay(report):
    assert report["caught"] == ["SIGTERM", "SIGPIPE"]


def test_the_environment_and_numbas_settings_stay(report):
    before, after = report["states"]
    assert after == before


def test_a_forked_worker_fails_at_once_with_the_remedy(report):
    assert 'get_context("spawn")' in report["forked"]


def test_a_margin_that_rank_0_aligns_leaves_petsc_on_all_ranks(folder, mpiexec):
    scan = nibabel.load(folder / "moving.nii")
    brain, shifted = scan.get_fdata() > 0, scan.affine.copy()
    shifted[0, 3] += 12
    tumor = ndimage.distance_transform_edt(brain) > 6
    files = {"tumor": tumor, "fibres": brain[..., None] * [1, 1, 1, 0, 0, 0]}
    later = {"later": ndimage.binary_dilation(tumor), "later_scan": scan.get_fdata()}
    for images, affine in ((files, scan.affine), (later, shifted)):
        for name, data in images.items():
            nibabel.Nifti1Image(data.astype("f4"), affine).to_filename(folder / f"{name}.nii")
    code = """
from fem_sibia.cli import main
assert not main('''margin tumor.nii --tensor fibres.nii --tensor-format mrtrix --scan moving.nii
    --follow-up later.nii --follow-up-scan later_scan.nii --margin-mm 8 -o margin'''.split())
from petsc4py import PETSc
assert PETSc.COMM_WORLD.size == 3
"""
    mpiexec(3, "-m", "mpi4py", "-c", code, cwd=folder, timeout=120)
    found = json.loads((folder / "margin/result.json").read_text())["follow_up_affine"]
    assert found[0][3] == pytest.approx(12, abs=0.5)
