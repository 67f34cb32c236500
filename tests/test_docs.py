"""Run the examples of README.md and docs/ on small generated inputs.

Every `bash` and `python` block runs, but for the lines that install the package. The blocks of a
page run in order, in one folder that starts with the files of `write_inputs`. The line
`<!-- runnable -->` before a block says that it is quick, and words after the marker, as in
`<!-- runnable --levels 8 -->`, are added to each of its `fem-sibia` commands. A page with any other
block is a slow test, and the commands of such a block get the words in `COARSE`, unless
they already have the first of those.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from manual import write_clinic

from fem_sibia import cli
from fem_sibia.imaging.image import Grid, Image
from fem_sibia.io.images.fields import write_field
from fem_sibia.io.images.volumes import write_image
from fem_sibia.io.runs.folder import RunFolder, describe_space

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("README.md"), *ROOT.glob("docs/**/*.md")])
BLOCK = re.compile(r"(?:<!-- runnable(.*?) ?-->\n+)?```(\w*)\n((?s:.*?))```")
COMMAND = re.compile(r"^(?:\w+=\S+ )*(?:(?:mpiexec|srun) .*?)?fem-sibia (.*?)(?: +#.*)?$", re.M)
INSTALLING = re.compile(r"^(make|docker|source) .*\n", re.M)
COARSE = {
    "plan": " --resolution 8 --no-estimate",
    "cohort": " --resolution 8 --no-estimate --strict",
    "couple": " --resolution 8",
    "forecast": " --resolution 4 --members 2",
    "compare": " --resolution 4 --folds 2 --seed-gaussians 1",
    "register": " --resolution 8",
    "mesh": " --size 6",
}
SHIFT = np.array([6.0, -4.0, 2.0])


def blocks(text):
    """(extra words, or None if it has no marker; language; code) of each example."""
    for match in BLOCK.finditer(text):
        code = INSTALLING.sub("", re.sub(r"\\\n\s*", "", match[3]))
        if match[2] in ("bash", "sh", "python") and code:
            yield match[1], match[2], code


def pages_with_examples():
    for page in PAGES:
        if extras := [extra for extra, _, _ in blocks(page.read_text())]:
            yield pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (None in extras))


def write_inputs(folder):
    """The default atlas at 4 mm, and a patient who is that atlas, shifted and with a tumor."""
    from fem_sibia.io.images.subjects import read_atlas

    fine = read_atlas(None).anatomy.tissues
    affine = np.diag([4.0, 4, 4, 1])
    affine[:3, 3] = -92, -124, -80
    grid = Grid((47, 55, 45), affine)
    tissues = fine.cropped(4).blurred(1.0).resampled(grid).data
    radius = np.linalg.norm(grid.points() - [28, 10, 28], axis=-1)
    tumor = radius < 20
    t1 = tissues @ [70, 110, 25]
    tensor = np.multiply.outer(tissues.sum(-1) > 0.5, [1, 0, 0, 1, 0, 1.0])
    tensor[..., 3] += 2 * tissues[..., 1] * (tensor[..., 0] > 0)
    moved = Grid(grid.shape, affine + np.outer([*SHIFT, 0], [0, 0, 0, 1]))

    def write(name, values, on, labels=False):
        write_image(folder / f"{name}.nii.gz", Image(values, on.affine), labels=labels)

    for index, name in enumerate(["gm", "wm", "csf"]):
        write(f"atlas/{name}", tissues[..., index], grid)
        write(f"patient/{name}", tissues[..., index] * ~tumor, moved)
    write("moving", t1, grid)
    write("labels", (tissues.argmax(-1) + 1) * (tissues.sum(-1) > 0.5), grid, labels=True)
    write("fixed", t1, moved)
    write("patient/tumor", tumor, moved)
    write("tumor", tumor, moved, labels=True)
    write("seg", 2 * tumor - (radius < 10), moved, labels=True)
    write("t1", np.where(tumor, 55, t1), moved)
    write("mask", tissues.sum(-1) > 0.5, moved, labels=True)
    write("tensor", 5e-4 * tensor, moved)
    with RunFolder(folder / "run", command="register", settings=None, inputs={}) as run:
        for name, on, u in [("warp", moved, -SHIFT), ("inverse_warp", grid, SHIFT)]:
            write_field(run.path(f"{name}.nii.gz"), on, lambda part, u=u: 0 * part.points() + u)
        spaces = {"moving": describe_space(grid), "fixed": describe_space(moved)}
        run.finish(run.record(metrics={}, spaces=spaces))


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    write_inputs(folder)
    return folder


@pytest.fixture(scope="module")
def clinic(inputs, tmp_path_factory):
    """The inputs, and those that only the slow examples need."""
    folder = shutil.copytree(inputs, tmp_path_factory.mktemp("clinic") / "inputs")
    write_clinic(folder, SHIFT)
    return folder


def run_examples(text, folder):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    # An example may start more ranks than there are cores, so one that waits must not spin.
    environment = os.environ | {"PATH": path, "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"}
    for extra, language, code in blocks(text):

        def quickened(match, extra=extra):
            words = COARSE.get(match[1].split()[0], "") if extra is None else extra
            is_set = extra is None and words and words.split()[0] in match[1].split()
            return match.string[match.start() : match.end(1)] + ("" if is_set else words)

        if language == "python":
            command = [sys.executable, "-c", code]
        else:
            command = ["bash", "-euo", "pipefail", "-c", code := COMMAND.sub(quickened, code)]
        options = {"cwd": folder, "env": environment, "timeout": 900}
        done = subprocess.run(command, capture_output=True, text=True, **options)
        assert done.returncode == 0, f"{code}\n{done.stdout}{done.stderr}"


@pytest.mark.parametrize("page", list(pages_with_examples()))
def test_examples_run(page, request, tmp_path):
    given = request.getfixturevalue(
        "clinic" if request.node.get_closest_marker("slow") else "inputs"
    )
    run_examples(page.read_text(), shutil.copytree(given, tmp_path / "work", symlinks=True))


def test_a_broken_example_is_noticed(tmp_path):
    example = "```bash\nmake absent\nfem-sibia warp absent a.nii \\\n  -o b.nii  # why\n```\n"
    with pytest.raises(AssertionError, match="(?s)b.nii --verbose.*absent is not a finished run"):
        run_examples("<!-- runnable --verbose -->\n" + example, tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_parse_and_links_lead_somewhere(page):
    text = page.read_text()
    for _, language, code in blocks(text):
        for line in COMMAND.findall(code) if language != "python" else []:
            words = shlex.split(line)
            if not {"--help", "--version"} & set(words):
                assert cli.build_parser(words[0]).parse_args(words).command == words[0]
    for target in re.findall(r"\]\((?!\w+:|#)([^)#\s]+)", BLOCK.sub("", text)):
        assert (page.parent / target).exists(), target
