import base64
import logging
import re
import shutil

import dicoms
import numpy as np
import pydicom
import pytest

from fem_sibia import PlanSettings
from fem_sibia.errors import InputError
from fem_sibia.imaging.image import Image
from fem_sibia.io.images.dicom import files, index
from fem_sibia.io.images.dicom.rtstruct import Roi, write_rtstruct
from fem_sibia.io.images.dicom.series import Series
from fem_sibia.io.images.labels import read_lesion
from fem_sibia.io.images.volumes import read_image
from fem_sibia.io.runs.hashes import hashes_of
from fem_sibia.workflows.plan import scan as first

AFFINE = np.diag([2.0, 2, 2, 1])
SCAN = Image(np.random.default_rng(0).integers(0, 900, (8, 8, 12)) / 2, AFFINE)
LATE = SCAN.with_data(SCAN.data + 1)


def assert_is(path, image):
    found = read_image(path)
    assert np.array_equal(found.data, image.data) and found.grid.matches(image.grid)


def offered(path):
    with pytest.raises(InputError, match="choose one") as caught:
        read_image(path)
    return re.findall(r"\): ([^;]+)", str(caught.value))


@pytest.mark.parametrize("seed", range(12))
def test_a_series_in_any_split_over_files_and_folders(tmp_path, seed):
    random = np.random.default_rng(seed)
    order = random.permutation(12) if seed % 4 > 1 else np.arange(12)
    parts = np.split(order, np.sort(random.choice(range(1, 12), 3, replace=False)))
    parts = [x for part in parts for x in ([part] if seed % 2 and len(part) > 1 else part)]
    folders = np.sort(random.integers(3, size=len(parts)))
    paths = [tmp_path / f"{folder}/{random.integers(1e9)}" for folder in folders]
    for path, part in zip(paths, parts, strict=True):
        dicoms.write(path, dicoms.image_file(SCAN, part, SeriesInstanceUID=f"2.{seed}"))
    shutil.copy(paths[0], paths[-1].with_name("copy"))
    for path in (tmp_path, paths[0], paths[-1], random.choice(paths)):
        assert_is(path, SCAN)
    dicoms.write_series(tmp_path / "flair", LATE)
    ours, theirs = offered(tmp_path)
    assert_is(ours, SCAN)
    assert_is(theirs, LATE)


def test_a_folder_with_part_of_a_series_finds_the_rest(tmp_path):
    for z in range(12):
        dicoms.write(tmp_path / f"{z // 7}/{z}", dicoms.image_file(SCAN, z))
        dicoms.write(tmp_path / f"copy/{z}", dicoms.image_file(SCAN, z))
    assert_is(tmp_path / "0/0", SCAN)
    assert_is(tmp_path / "0", SCAN)


@pytest.mark.parametrize("places", [("cd1/t1", "cd2/t1"), ("a", "a/more"), ("a/more", "a")])
def test_a_file_finds_the_rest_of_its_series_but_not_another_patients(tmp_path, caplog, places):
    paths = [
        dicoms.write(tmp_path / "export" / place / "im", dicoms.image_file(SCAN, part))
        for place, part in zip(places, (range(5), range(5, 12)), strict=True)
    ]
    damaged = dicoms.image_file(SCAN, 0, NumberOfFrames=-1)
    dicoms.write(paths[0].with_name("other"), damaged)
    assert_is(paths[0], SCAN)
    assert "left out" in caplog.text
    dicoms.write(paths[1], dicoms.image_file(SCAN, range(5, 12), PatientID="another"))
    assert read_image(paths[0]).grid.shape[2] == 5


def test_linked_folders_are_followed_but_not_in_circles(tmp_path):
    for z in range(12):
        dicoms.write(tmp_path / ("patient", "disk")[z > 6] / str(z), dicoms.image_file(SCAN, z))
    dicoms.write_series(tmp_path / "another patient", LATE)
    for name, target in {"more": "../disk", "itself": ".", "up": "..", "gone": "../no"}.items():
        (tmp_path / "patient" / name).symlink_to(target)
    assert_is(tmp_path / "patient", SCAN)


@pytest.mark.parametrize(
    "telling",
    [
        lambda n, z: {"EchoTime": 12 + 88 * n, "InstanceNumber": 2 * z + (n + z * (z > 0)) % 2},
        lambda n, z: {"ImageType": ["ORIGINAL", "PRIMARY", "MP"[n]], "SOPInstanceUID": ""},
        lambda n, z: {"InstanceNumber": 12 * n + z},
    ],
    ids=["echoes", "magnitude and phase", "repeated"],
)
def test_a_file_chooses_among_the_volumes_of_a_series(tmp_path, telling):
    for n, image in enumerate((SCAN, LATE)):
        for z in range(12):
            made = dicoms.image_file(image, z, **telling(n, z))
            made.preamble = bytes(128)
            made.save_as(tmp_path / f"{n}_{z}")
    assert offered(tmp_path) == [str(tmp_path / name) for name in ("0_0", "1_0")]
    assert_is(tmp_path / "0_5", SCAN)
    assert_is(tmp_path / "1_5", LATE)
    assert hashes_of([tmp_path / "0_5"]) != hashes_of([tmp_path / "1_5"])
    assert read_image(tmp_path / "1_5", channels=True).data.shape == (8, 8, 12, 2)
    (tmp_path / "0_7").unlink()
    with pytest.raises(InputError, match="missing"):
        read_image(tmp_path / "0_5")


def test_slices_that_were_acquired_in_two_passes_are_one_volume(tmp_path):
    for z in range(12):
        dicoms.write(tmp_path / str(z), dicoms.image_file(SCAN, z, EchoTime=9.1 + z % 2 / 100))
    assert_is(tmp_path / "0", SCAN)


def test_last_slices_are_missed_if_the_structures_list_them(tmp_path, caplog):
    series = Series.at(dicoms.write_series(tmp_path / "scan", SCAN))
    drawn = Roi("GTV", "GTV", (9, 0, 0)), SCAN.with_data(np.indices(SCAN.grid.shape)[2] < 3)
    write_rtstruct(tmp_path / "rs", series, [drawn])
    read_lesion(tmp_path / "rs", scan=tmp_path / "scan")
    assert not caplog.text
    series.files[-1].write_bytes(b"")
    read_lesion(tmp_path / "rs", scan=tmp_path / "scan")
    assert "drawn on 12 images" in caplog.text and "11 are read" in caplog.text


def test_a_key_chooses_among_the_volumes_of_one_file(tmp_path):
    made = dicoms.image_file(SCAN, [*range(12)] * 2)
    made.PixelData = b"".join(dicoms.image_file(x, range(12)).PixelData for x in (SCAN, LATE))
    for n, frame in enumerate(made.PerFrameFunctionalGroupsSequence):
        frame.MREchoSequence = [dicoms.item(EffectiveEchoTime=12.0 + n // 12)]
    for path, image in zip(offered(dicoms.write(tmp_path / "a", made)), (SCAN, LATE), strict=True):
        assert_is(path, image)
    with pytest.raises(InputError, match="no volume with the key 00000000, but MR"):
        read_image(f"{tmp_path}@00000000")


def test_a_localiser_is_left_out_and_a_second_stack_is_offered(tmp_path, caplog):
    dicoms.write_series(tmp_path, SCAN, SeriesInstanceUID="1.2.3.6")
    turned = Image(LATE.data, AFFINE[[2, 1, 0, 3]] * [1, -1, 1, 1])
    dicoms.write(tmp_path / "z0", dicoms.image_file(turned, 0))
    assert_is(tmp_path, SCAN)
    assert "1 images of the DICOM series lie otherwise" in caplog.text
    dicoms.write(tmp_path / "z1", dicoms.image_file(turned, range(1, 12)))
    assert [read_image(x).data.mean() for x in offered(tmp_path)] == pytest.approx(
        [SCAN.data.mean(), LATE.data.mean()]
    )


# A ramp of 8 x 8 pixels, in steps of 60, as imagecodecs encodes it.
JPEG = (
    "/9j/4AAQSkZJRgABAQAAAQABAAD/2wBDAAEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEB"
    "AQEBAQEBAQEBAQEBAQEBAQEBAQH/wQALDAAIAAgBAREA/8QAFAABAAAAAAAAAAAAAAAAAAAAC//EABwQAAAGAwAAAAAA"
    "AAAAAAAAAAALDio3SVZndP/aAAgBAQAAPwAw8u5TupBjGzHa7ubXQ//Z"
)
HTJ2K = (
    "/0//UQApQAAAAAAIAAAACAAAAAAAAAAAAAAACAAAAAgAAAAAAAAAAAABDwEB/1AACAACAAAACv9SAAwAAgABAAUEBEAB"
    "/1wAEyCIkJCQkJCQkJCQkJCQiIiI/2QAFwABT3BlbkpQSCBWZXIgMC4zMy4wLv+QAAoAAAAAAFoAAf+TwAAmX/YFB3QA"
    "AADAABNAABMAIv4CB3QAGvEDh3QAwAATQAATgAwMAYJ0AG7ohgDDVADAACogABVgtm3bqnCCdQC++/bt+8BCAey2AP/Z"
)


@pytest.mark.parametrize("slices", [[0, 1], [[0, 1]]], ids=["classic", "enhanced"])
@pytest.mark.parametrize(
    ("syntax", "bits", "code"),
    [(pydicom.uid.JPEGExtended12Bit, 12, JPEG), (pydicom.uid.HTJ2KLossless, 16, HTJ2K)],
    ids=["12-bit JPEG", "HTJ2K"],
)
def test_rare_compressions(tmp_path, capfd, slices, syntax, bits, code):
    for n, part in enumerate(slices):
        made = dicoms.image_file(SCAN, part, BitsStored=bits, HighBit=bits - 1)
        made.PixelData = pydicom.encaps.encapsulate([base64.b64decode(code)] * np.size(part))
        made["PixelData"].VR, made.file_meta.TransferSyntaxUID = "OB", syntax
        dicoms.write(tmp_path / str(n), made)
    ramp = 30.0 * np.arange(64).reshape(8, 8).T - 10
    assert abs(read_image(tmp_path).data - ramp[..., None]).max() <= 0.5 * (bits == 12)
    assert not capfd.readouterr().err


@pytest.mark.parametrize("slices", [0, [0, 1]])
def test_an_absurd_number_of_frames_is_refused(tmp_path, slices):
    dicoms.write(tmp_path / "a", dicoms.image_file(SCAN, slices, NumberOfFrames=2 * 10**9))
    with pytest.raises(InputError, match="claims 2,000,000,000 frames"):
        read_image(tmp_path)


def test_a_folder_is_indexed_once_with_progress_and_within_a_limit(tmp_path, monkeypatch, caplog):
    read, header = [], files.read_header
    monkeypatch.setattr(
        files, "read_header", lambda x, **k: read.append((x.parent, k)) or header(x, **k)
    )
    monkeypatch.setattr(index, "_SILENCE", 0)
    folder = dicoms.write_series(tmp_path / "scan", SCAN)
    with caplog.at_level(logging.INFO, "fem_sibia"):
        for path in (folder, folder / "t1003"):
            assert_is(path, SCAN)
    assert read.count((folder, {"contours": False})) == 12 and "11 of 12 files" in caplog.text
    monkeypatch.setattr(index, "MAX_FILES", 11)
    with pytest.raises(InputError, match="more than 11 files"):
        read_image(folder)


def test_a_folder_of_structure_sets_gives_that_of_the_scan(tmp_path):
    for n, name in enumerate(("t1", "t2"), 1):
        dicoms.write_series(tmp_path / name, SCAN, description=name, SeriesInstanceUID=f"1.{n}")
        drawn = {"GTV": dicoms.ball(np.array([7, 7, 11]), 3 * n, 2)}
        dicoms.write_rtstruct(tmp_path / f"sets/{n}/1-1.dcm", drawn, series=f"1.{n}")
    for n, name in enumerate(("t1", "t2"), 1):
        scan, own = tmp_path / name, tmp_path / f"sets/{n}/1-1.dcm"
        found = (read_lesion(x, scan=scan).tumor.data for x in (own, own.parents[1]))
        assert np.array_equal(*found)
    with pytest.raises(InputError, match="2 structure sets.*1/1-1.dcm.*2/1-1.dcm"):
        read_lesion(tmp_path / "sets")
    scan, seg, _ = first.inputs(tmp_path, tmp_path, PlanSettings())
    assert (Series.at(scan).uid, seg) == ("1.1", tmp_path / "sets/1/1-1.dcm")
    before = hashes_of([tmp_path / "sets"])
    dicoms.write_rtstruct(seg, drawn)
    assert hashes_of([tmp_path / "sets"]) != before


@pytest.mark.parametrize(
    "key", ["StudyInstanceUID", "SeriesInstanceUID", "FrameOfReferenceUID", "SOPInstanceUID"]
)
def test_a_uid_that_the_rtstruct_needs_is_missed_at_once(tmp_path, caplog, key):
    for path in dicoms.write_series(tmp_path / "scan", SCAN).iterdir():
        made = pydicom.dcmread(path)
        del made[key]
        made.save_as(path)
    assert first.inputs(path, "seg.nii", PlanSettings())[2].matches(SCAN.grid)
    assert f"has no {key}, so no RTSTRUCT" in caplog.text


@pytest.mark.parametrize("enhanced", [False, True])
def test_our_rtstruct_keeps_the_patients_identity_and_numbers_only_true_frames(tmp_path, enhanced):
    patient = {"PatientName": "Müller^Jörg", "IssuerOfPatientID": "Klinik Süd"}
    patient |= {"PatientIdentityRemoved": "YES"}
    method = {"DeidentificationMethodCodeSequence": [dicoms.item(CodeMeaning="geändert")]}
    more = {"SpecificCharacterSet": "ISO_IR 100"} | ({} if enhanced else {"NumberOfFrames": 1})
    scan = dicoms.write_series(tmp_path / "a", SCAN, enhanced=enhanced, **patient, **method, **more)
    write_rtstruct(
        tmp_path / "rs",
        Series.at(scan),
        [(Roi("a", "GTV", (9, 0, 0)), SCAN.with_data(SCAN.data > 400))],
    )
    written = pydicom.dcmread(tmp_path / "rs")
    assert {key: written.get(key) for key in patient} == patient
    assert written.DeidentificationMethodCodeSequence[0].CodeMeaning == "geändert"
    assert any(x.keyword == "ReferencedFrameNumber" for x in written.iterall()) == enhanced
