import pytest

SCRIPT = """import logging
from fem_sibia.runtime.journal import keeping_journal
early = logging.getLogger("fem_sibia.io.early")
{setup}
level = early.getEffectiveLevel()
with keeping_journal(), keeping_journal() as journal:
    early.warning("one")
    logging.getLogger("fem_sibia.io.late").warning("two")
    early.error("three")
assert journal.warnings == ["one", "two", "three"], journal.warnings
assert early.getEffectiveLevel() == level
early.setLevel("WARNING")
early.warning("four")"""


@pytest.mark.parametrize(
    ("setup", "printed"),
    [
        ("", "one two three four"),
        ("logging.basicConfig(level='ERROR', format='%(message)s')", "three four"),
        ("logging.getLogger('fem_sibia').setLevel('CRITICAL')", "four"),
        ("early.setLevel('ERROR')", "two three four"),
    ],
)
def test_warnings_are_kept_at_any_level_and_printed_only_as_asked(mpiexec, setup, printed):
    assert mpiexec(None, "-c", SCRIPT.format(setup=setup)).stderr.split() == printed.split()
