"""Run the examples of README.md and docs/ on small generated inputs.

A `bash` or `python` block runs if the line before it is `<!-- runnable -->`. The blocks of a page
run in order, in one folder that starts with the files of `write_inputs`. Words after the marker,
as in `<!-- runnable --levels 8 -->`, are added to each `fem-sibia` command of that block, to keep
it quick. Every `fem-sibia` command, marked or not, must at least parse.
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

from fem_sibia import cli
from fem_sibia.imaging.image import Grid, Image
from fem_sibia.io.images.fields import write_field
from fem_sibia.io.images.volumes import write_image
from fem_sibia.io.runs.folder import RunFolder, describe_space

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("README.md"), *ROOT.glob("docs/**/*.md")])
BLOCK = re.compile(r"(?:<!-- runnable(.*?) ?-->\n+)?```(\w*)\n((?s:.*?))```")
COMMAND = re.compile(r"^(?:\w+=\S+ )*(?:(?:mpiexec|srun) .*?)?fem-sibia (.*?)(?: +#.*)?$", re.M)
SHIFT = np.array([6.0, -4.0, 2.0])


def blocks(text):
    """(extra words, or None if it is not runnable; language; code) of each fenced block."""
    for match in BLOCK.finditer(text):
        yield match[1], match[2], re.sub(r"\\\n\s*", "", match[3])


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


def run_examples(text, folder):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    for extra, language, code in blocks(text):
        if extra is None:
            continue
        if language == "python":
            command = [sys.executable, "-c", code]
        else:
            code = COMMAND.sub(lambda m, extra=extra: m.string[m.start() : m.end(1)] + extra, code)
            command = ["bash", "-euo", "pipefail", "-c", code]
        options = {"cwd": folder, "env": os.environ | {"PATH": path}, "timeout": 400}
        done = subprocess.run(command, capture_output=True, text=True, **options)
        assert done.returncode == 0, f"{code}\n{done.stdout}{done.stderr}"


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "<!-- runnable" in p.read_text()], ids=lambda page: page.name
)
def test_examples_run(page, inputs, tmp_path):
    run_examples(page.read_text(), shutil.copytree(inputs, tmp_path / "work"))


def test_a_broken_example_is_noticed(tmp_path):
    example = "```bash\nfem-sibia warp absent a.nii \\\n  -o b.nii  # why\n```\n"
    run_examples(example, tmp_path)
    with pytest.raises(AssertionError, match="(?s)b.nii --verbose.*absent is not a finished run"):
        run_examples("<!-- runnable --verbose -->\n" + example, tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_parse_and_links_lead_somewhere(page):
    text = page.read_text()
    for _, language, code in blocks(text):
        for line in COMMAND.findall(code) if language in ("bash", "sh") else []:
            words = shlex.split(line)
            if not {"--help", "--version"} & set(words):
                assert cli.build_parser(words[0]).parse_args(words).command == words[0]
    for target in re.findall(r"\]\((?!\w+:|#)([^)#\s]+)", BLOCK.sub("", text)):
        assert (page.parent / target).exists(), target
