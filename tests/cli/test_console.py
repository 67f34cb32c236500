import os
import pty
import subprocess
import sys

from fem_sibia import cli

PROGRAM = """
import time
from fem_sibia.cli import console
from fem_sibia.runtime import progress

with console.reporting(0, quiet=False, verbose=False), progress.part(0, 0.5):
    time.sleep(0.9)
    progress.reached(0.5)
    time.sleep(1.4)
    console.logger.info("a line")
"""


def test_only_a_terminal_shows_the_time_left():
    ours, theirs = pty.openpty()
    subprocess.run([sys.executable, "-c", PROGRAM], stderr=theirs, check=True)
    shown = os.read(ours, 10_000).decode()
    assert f"[{'#' * 6}{'.' * 18}]" in shown and " s left\r\x1b[K" in shown and "a line" in shown
    piped = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True).stderr
    assert piped.endswith("s] a line\n") and "left" not in piped


def test_help_has_the_everyday_flags_first(capsys):
    cli.main(["couple", "--help"])
    usage, _, text = capsys.readouterr().out.partition("\n")
    assert usage == "usage: fem-sibia couple -o OUT [PATIENT] [options]"
    assert text.index("--strip") < text.index("further settings") < text.index("--beta-p")
