from dataclasses import dataclass
from typing import Literal

import pytest

import fem_sibia
from fem_sibia import InputError, cli
from fem_sibia.cli.arguments import Parser, add_settings, settings_from
from fem_sibia.io.runs.folder import RunFolder
from fem_sibia.settings.base import Settings, option


@dataclass(frozen=True, kw_only=True)
class Toy(Settings):
    levels: tuple[float, ...] = option((4.0, 2.0), "spacings, mm", above=0)
    max_steps: int = option(10, "at most 100% of these", minimum=1, maximum=99)
    misfit: Literal["huber", "l2"] = option("huber", "the misfit")
    bound: float | None = option(0.1, "on det J")
    affine: bool = option(True, "align first")


def parse(*words):
    parser = Parser(prog="toy")
    parser.set_defaults(command="toy")
    add_settings(parser, Toy)
    assert "100% of these (default: 10)" in " ".join(parser.format_help().split())
    return settings_from(parser.parse_args([str(word) for word in words]), Toy)


def test_flags():
    assert parse() == Toy()
    given = parse(*"--levels 8,4 1.5 --max-steps 3 --misfit l2 --bound none --no-affine".split())  # noqa: SIM905
    assert given == Toy(levels=(8, 4, 1.5), max_steps=3, misfit="l2", bound=None, affine=False)


@pytest.mark.parametrize("heading", ["", "[toy]\n"])
def test_flags_override_the_file(tmp_path, heading):
    (tmp_path / "a.toml").write_text(heading + 'max-steps = 5\nlevels = 3\nbound = "none"')
    given = parse("--max-steps", 7, "--settings", tmp_path / "a.toml")
    assert given == Toy(max_steps=7, levels=(3.0,), bound=None)


@pytest.mark.parametrize("command", ["toy", "other"])
def test_settings_from_an_earlier_run(tmp_path, command):
    settings = Toy(levels=(3,), bound=None, affine=False)
    with RunFolder(tmp_path / "out", command=command, settings=settings, inputs={}) as run:
        run.finish(run.record(metrics={}))
    if command == "toy":
        assert parse("--settings", tmp_path / "out/result.json") == settings
    else:
        with pytest.raises(InputError, match="is from other"):
            parse("--settings", tmp_path / "out/result.json")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("max_step = 3", "unknown setting 'max_step'; did you mean 'max_steps'"),
        ("max_steps = 3\nmax-steps = 4", "set twice"),
        ("max_steps = 2.5", "a whole number"),
        ("max_steps = true", "a whole number"),
        ("max_steps = 0", "at least 1"),
        ("max_steps = 100", "at most 99"),
        ("levels = [2, 0]", "above 0"),
        ("levels = []", "at least one"),
        ('affine = "no"', "true or false"),
        ('misfit = "Hubert"', "did you mean 'huber'"),
        ("[solver]\nmax_steps = 3", "unknown table"),
    ],
)
def test_faults_in_a_file(tmp_path, text, cause):
    (tmp_path / "a.toml").write_text(text)
    with pytest.raises(InputError, match=f"a.toml: .*{cause}"):
        parse("--settings", tmp_path / "a.toml")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--max-step", 3], "did you mean '--max-steps'"),
        (["--bound", "nan"], "finite number"),
        (["--bound", "0,5"], "finite number"),
    ],
)
def test_faults_in_flags(words, cause):
    with pytest.raises(InputError, match=cause):
        parse(*words)


def test_python_callers_get_the_same_checks():
    with pytest.raises(InputError, match="levels must be above 0"):
        Toy(levels=(-1,))


def test_version(capsys):
    assert cli.main(["--version"]) == 0
    assert capsys.readouterr().out == f"fem-sibia {fem_sibia.__version__}\n"


@pytest.mark.parametrize("command", cli.COMMANDS)
def test_each_command_has_a_function_and_help_that_loads_no_numerics(mpiexec, command):
    code = f"""import sys, fem_sibia.cli
fem_sibia.cli.main(["{command}", "--help"])
assert not {{"numpy", "mpi4py"}} & set(sys.modules)"""
    done = mpiexec(None, "-c", code)
    assert f"usage: fem-sibia {command}" in done.stdout, done.stderr
    assert command in fem_sibia.__all__


def test_a_list_may_start_with_a_negative_number():
    words = ["fit", "p", "-o", "out", "--sigma", "4", "--centre", "-10,20,30"]
    arguments = cli.build_parser("fit").parse_args(words)
    assert settings_from(arguments, fem_sibia.FitSettings).centre == (-10, 20, 30)


@pytest.mark.parametrize(
    "words", [["couple", "p", "--atlas", ""], ["grow", "p", "--atlas", ""], ["fit", ""]]
)
def test_an_empty_name_is_not_the_current_folder(words):
    with pytest.raises(InputError, match="the name is empty"):
        cli.build_parser(words[0]).parse_args([*words, "-o", "out"])


def test_a_record_still_loads_when_an_unused_setting_has_another_default():
    @dataclass(frozen=True, kw_only=True)
    class Later(fem_sibia.FitSettings):
        seed_sigma: float = option(3.0, "changed")
        gaussians: int = option(500, "changed")

    assert Later.from_dict(fem_sibia.FitSettings().as_dict()).gaussians == 5000
    assert Later.from_dict(fem_sibia.FitSettings(estimate=True).as_dict()).seed_sigma == 2


def test_a_coefficient_that_a_model_lacks_may_be_given_as_zero():
    settings = fem_sibia.FitSettings(model="basis", rho=0, diffusivity=0)
    assert fem_sibia.FitSettings.from_dict(settings.as_dict()) == settings
    with pytest.raises(InputError, match="diffusivity has no effect"):
        fem_sibia.FitSettings(model="reaction", diffusivity=3)
