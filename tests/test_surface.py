"""What programs and checkpoints rely on changes only on purpose: see docs/contributing.md."""

from tests.support import surface


def recorded(name):
    return (surface.ROOT / "tests" / name).read_text("utf-8").splitlines()


def test_the_public_names_and_signatures_are_as_recorded():
    assert list(surface.surface()) == recorded("public_surface.txt")


def test_the_fields_of_stored_states_are_as_recorded():
    assert list(surface.states()) == recorded("stored_states.txt")
