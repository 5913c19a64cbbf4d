"""The public names, signatures and flags are a promise. `interface.txt` records it."""

from pathlib import Path

from tests import interface

RECORDED = Path(__file__).with_name("interface.txt").read_text(encoding="utf-8").splitlines()


def test_nothing_public_has_gone_or_changed():
    assert sorted(set(RECORDED) - set(interface.lines())) == []


def test_everything_public_is_recorded():
    assert sorted(set(interface.lines()) - set(RECORDED)) == []
