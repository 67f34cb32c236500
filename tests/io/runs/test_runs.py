import errno
import hashlib
import logging
import re
import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

from fem_sibia import InputError, SolverError
from fem_sibia.io.runs import checkpoints
from fem_sibia.io.runs import folder as runs
from fem_sibia.io.runs.folder import RunFolder, open_run
from fem_sibia.io.text import write_json
from fem_sibia.runtime.journal import keeping_journal, note_private
from fem_sibia.settings.base import Settings, option

logger = logging.getLogger("fem_sibia.test")


@dataclass(frozen=True, kw_only=True)
class Toy(Settings):
    levels: tuple[float, ...] = option((4.0, 2.0), "spacings, mm")


@pytest.fixture(autouse=True)
def scan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("scan").write_text("voxels")


@pytest.fixture(params=["new", "existing"])
def out(request):
    if request.param == "existing":
        Path("out").mkdir()
    return Path("out")


def folder(out="out", **options):
    defaults = {"command": "toy", "settings": Toy(), "inputs": {"scan": "scan", "mask": None}}
    return RunFolder(out, **defaults | options)


def complete(files, **options):
    with folder(**options) as run:
        for name, text in files.items():
            run.path(name).parent.mkdir(exist_ok=True)
            run.path(name).write_text(text)
        return run.finish(run.record(metrics={"dice": np.float32(0.5)}))


def interrupt(**options):
    with pytest.raises(KeyboardInterrupt, match="--resume"), folder(**options) as run:
        logger.warning("before the checkpoint")
        run.save_checkpoint({"stage": 2}, {"file": np.arange(3.0)})
        run.path("half").write_text("written")
        raise KeyboardInterrupt


def tree():
    return sorted(str(path) for path in Path().rglob("*"))


def test_the_record_says_how_to_repeat_the_run(out):
    with keeping_journal(["fem-sibia", "toy"]):
        logger.warning("while reading")
        result = complete({"a": "1"}, arguments={"scheme": "brats2023"})
    record = open_run(out).record
    digest = hashlib.sha256(b"voxels").hexdigest()
    assert record["inputs"]["scan"] == [{"path": str(Path("scan").absolute()), "sha256": digest}]
    assert Toy.from_dict(record["settings"]) == Toy()
    assert record["arguments"] == {"scheme": "brats2023"}
    assert record["process"]["command_line"] == ["fem-sibia", "toy"]
    assert record["warnings"] == result.warnings == ["while reading"]
    assert record["metrics"] == result.metrics == {"dice": 0.5}
    assert tree() == ["out", "out/a", "out/result.json", "scan"]


def test_a_failed_run_leaves_nothing(out):
    before = tree()
    with pytest.raises(SolverError, match="metrics.dice"), folder() as run:
        run.path("a").write_text("1")
        run.save_checkpoint({}, {})
        run.record(metrics={"dice": np.nan})
    assert tree() == before


def test_force_replaces_our_files_and_no_others(out):
    complete({"a": "1", "old/b": "1"})
    (out / "notes").write_text("mine")
    (out / "c").write_text("mine too")
    with pytest.raises(InputError, match="--force"):
        complete({"a": "2"})
    with pytest.raises(ZeroDivisionError), folder(force=True) as run:
        run.path("a").write_text("2")
        raise ZeroDivisionError
    assert (out / "a").read_text() == "1"

    complete({"a": "3", "c": "3"}, force=True)
    content = {path.name: path.read_text() for path in out.iterdir() if path.suffix != ".json"}
    assert content == {"a": "3", "c": "3", "notes": "mine", "kept-1-c": "mine too"}


@pytest.mark.parametrize("name", ["tumor.nii.gz", "result.json"])
def test_a_folder_of_other_data_is_refused_even_with_force(name):
    write_json(Path("out") / name, {"files": ["../scan"]})
    with pytest.raises(InputError, match="not a fem-sibia result"):
        complete({}, force=True)
    assert tree() == ["out", f"out/{name}", "scan"]


def test_force_does_not_delete_an_input():
    complete({"parameters": "1"})
    with pytest.raises(InputError, match="is an input"):
        complete({}, force=True, inputs={"parameters": Path("out/parameters")})


def test_dying_while_replacing_loses_no_result(monkeypatch):
    complete({"a": "1", "b": "1"})
    move = shutil.move

    def die_on_b(source, target):
        if target.name == "b":
            raise KeyboardInterrupt
        move(source, target)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(shutil, "move", die_on_b)
        complete({"a": "2", "b": "2"}, force=True)
    assert not Path("out/result.json").exists(), "a mixture must not pass for a result"
    with pytest.raises(InputError, match="finished run"):
        complete({})
    assert tree() == ["out", "out/a", "out/b", "out/result.json", "scan"]
    assert Path("out/b").read_text() == "2"


def test_a_second_run_at_once_is_refused_and_does_no_harm(out):
    with folder() as first:
        first.path("a").write_text("first")
        out.mkdir(exist_ok=True)
        with pytest.raises(InputError, match="another run"):
            complete({"a": "second"}, force=True)
        first.finish(first.record(metrics={}))
    assert (out / "a").read_text() == "first"


def test_resume_gives_back_the_checkpoint_even_if_inputs_moved(out):
    interrupt()
    with pytest.raises(InputError, match="not finished"):
        open_run(out)
    with pytest.raises(InputError, match="unfinished run"):
        complete({})
    with folder(resume=True, inputs={"scan": Path("scan").rename("moved")}) as run:
        state, arrays = run.load_checkpoint()
        result = run.finish(run.record(metrics={}))
    assert state == {"stage": 2} and arrays["file"].tolist() == [0, 1, 2]
    assert result.warnings == ["before the checkpoint"]
    assert tree() == ["moved", "out", "out/result.json"]


def test_resume_refuses_changes_and_keeps_the_checkpoint():
    interrupt()
    with pytest.raises(InputError, match=r"levels was \[4.0, 2.0\] and is now \[4.0\]"):
        complete({}, resume=True, settings=Toy(levels=(4,)))
    with pytest.raises(InputError, match="scheme was None"):
        complete({}, resume=True, arguments={"scheme": "glia"})
    Path("scan").write_text("other voxels")
    with pytest.raises(InputError, match="scan has changed"):
        complete({}, resume=True)
    (checkpoint,) = Path().rglob("checkpoint.npz")
    checkpoint.write_bytes(checkpoint.read_bytes()[:100])
    with pytest.raises(InputError, match="damaged"):
        complete({}, resume=True)
    with folder(force=True) as run:
        assert run.load_checkpoint() is None


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"disk_bytes": 1e18}, "its disk has"),
        ({"out": "scan"}, "is a file"),
        ({"out": "scan/below"}, "cannot be written"),
        ({"out": "x" * 300}, "cannot be written"),
        ({"inputs": {"scan": "absent"}}, "no such file"),
    ],
)
def test_faults_are_found_before_the_solve(options, cause):
    with pytest.raises(InputError, match=cause), folder(**options):
        pytest.fail("the solve started")
    assert tree() == ["scan"]


def test_a_disk_that_fills_during_the_run():
    with pytest.raises(InputError, match="out cannot be written .No space"), folder():
        raise OSError(errno.ENOSPC, "No space left on device")


def test_a_newer_format_is_refused():
    complete({})
    write_json("out/result.json", open_run("out").record | {"format_version": 4})
    with pytest.raises(InputError, match="format_version 4"):
        open_run("out")


def test_checkpoints_have_a_version_of_their_own(monkeypatch):
    interrupt()
    with monkeypatch.context() as patch, pytest.raises(InputError, match="format_version 3"):
        patch.setattr(checkpoints, "FORMAT_VERSION", 0)
        complete({}, resume=True)
    monkeypatch.setattr(runs, "FORMAT_VERSION", 4)
    with folder(resume=True) as run:
        assert run.load_checkpoint()[0] == {"stage": 2}


@pytest.mark.parametrize("error", [InputError, SolverError, KeyboardInterrupt])
def test_force_keeps_the_checkpoint_until_there_is_a_new_one(out, error):
    interrupt()
    with pytest.raises(error) as caught, folder(force=True) as run:
        assert run.load_checkpoint() is None
        raise error
    assert not hasattr(caught.value, "__notes__")
    with folder(resume=True) as run:
        assert run.load_checkpoint()[0] == {"stage": 2}
    complete({}, force=True)
    assert tree() == ["out", "out/result.json", "scan"]


def test_a_forced_run_resumes_though_it_saved_no_checkpoint(out):
    interrupt()
    other = {"settings": Toy(levels=(4,))}
    with pytest.raises(KeyboardInterrupt), folder(force=True, **other):
        raise KeyboardInterrupt
    with pytest.raises(InputError, match="cannot be resumed"):
        complete({}, resume=True, settings=Toy(levels=(3,)))
    with folder(resume=True, **other) as run:
        assert run.load_checkpoint() is None
        run.finish(run.record(metrics={}))
    assert tree() == ["out", "out/result.json", "scan"]


def test_force_with_resume_takes_only_its_own_checkpoint():
    interrupt()
    with folder(force=True, resume=True, settings=Toy(levels=(4,))) as run:
        assert run.load_checkpoint() is None
    with folder(force=True, resume=True) as run:
        assert run.load_checkpoint()[0] == {"stage": 2}


def stepwise(text, fail=False, **options):
    with folder(arguments={"text": text}, **options) as run:
        if not run.load_checkpoint():
            complete({"a": text, f"only_{text}": ""}, out=run.step("one"), force=True)
            run.save_checkpoint({}, {})
        if fail:
            raise ZeroDivisionError
        complete({}, out=run.step("two"), force=True, inputs={"a": run.step("one") / "a"})
        return run.finish(run.record(metrics={}, steps={"one": 0, "two": 0}))


@pytest.mark.parametrize("listed", [True, False])
def test_steps_replace_those_of_a_finished_run_all_at_once(out, listed):
    stepwise("1")
    if not listed:
        write_json(out / "result.json", open_run(out).record | {"files": []})
    (out / "one/notes").write_text("mine")
    with pytest.raises(ZeroDivisionError):
        stepwise("2", fail=True, force=True)
    assert (out / "one/a").read_text() == "1"
    with folder(arguments={"text": "1"}, resume=True) as run:
        assert run.finished
    stepwise("2", resume=True)
    files = ["one/a", "one/only_2", "one/result.json", "two/result.json"]
    assert open_run(out).files == files and (out / "one/a").read_text() == "2"
    others = ["one", "one/notes", "two", "result.json"]
    assert {str(x.relative_to(out)) for x in out.rglob("*")} == {*files, *others}
    assert open_run(out / "two").record["inputs"]["a"][0]["path"] == str(out.resolve() / "one/a")
    (out / "one/a").unlink()
    with pytest.raises(InputError, match="one/a is missing"):
        stepwise("2", resume=True)


def test_what_dicom_names_is_masked_in_other_spellings_but_never_in_a_hash():
    digest = hashlib.sha256(b"voxels").hexdigest()
    with keeping_journal():
        note_private({"Smith-Jones", "4711081", "2021-04-05", *re.findall(r"\d{3,}", digest)})
        logger.warning("smith_jones_MRN4711081_2021.04.05 has 47110812 voxels")
        result = complete({})
    assert result.warnings == ["***_MRN***_*** has 47110812 voxels"]
    assert open_run(result).record["inputs"]["scan"][0]["sha256"] == digest


def test_resume_returns_a_finished_run_if_it_is_the_same(out):
    first = complete({"a": "1"})
    with folder(resume=True) as run:
        assert run.finished == first
    assert tree() == ["out", "out/a", "out/result.json", "scan"]
    with pytest.raises(InputError, match="finished run; pass --force"):
        complete({"a": "2"}, resume=True)
    with pytest.raises(InputError, match="finished run, but levels was"):
        complete({}, resume=True, settings=Toy(levels=(4,)))
    (out / "a").unlink()
    with pytest.raises(InputError, match="finished run, but a is missing"):
        complete({}, resume=True)


@pytest.mark.parametrize("force", [False, True])
def test_a_run_writes_into_no_folder_of_the_users(force):
    Path("out/patient").mkdir(parents=True)
    Path("out/patient/t1").write_text("mine")
    options = {"folders": ["patient"], "force": force}
    with pytest.raises(InputError, match="t1 is an input, and this run would write into"):
        complete({"patient/gm": "1"}, inputs={"t1": "out/patient/t1"}, **options)
    with pytest.raises(InputError, match="out/patient, which is not from a fem-sibia run"):
        complete({"patient/gm": "1"}, **options)
    assert tree() == ["out", "out/patient", "out/patient/t1", "scan"]
    Path("out/patient/t1").unlink()
    complete({"patient/gm": "1"}, **options)
    complete({"patient/gm": "2"}, folders=["patient"], force=True)
