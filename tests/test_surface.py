"""What programs and checkpoints rely on changes only on purpose: see docs/contributing.md."""

import inspect

from tests.support import surface


def recorded(name):
    return (surface.ROOT / "tests" / name).read_text("utf-8").splitlines()


def test_the_public_names_and_signatures_are_as_recorded():
    assert list(surface.surface()) == recorded("public_surface.txt")


def test_the_fields_of_stored_states_are_as_recorded():
    assert list(surface.states()) == recorded("stored_states.txt")


def test_the_api_reference_is_current():
    for path, lines in surface.pages().items():
        assert path.read_text("utf-8") == surface.as_text(lines), path.name


def test_everything_public_has_a_docstring_of_its_own():
    for module in surface.MODULES:
        for heading, item in surface.entries(module):
            generated = inspect.isclass(item) and (item.__doc__ or "").startswith(f"{item.__name__}(")
            assert item.__doc__ and not generated, heading
