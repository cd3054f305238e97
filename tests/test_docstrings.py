"""Every public name says what it is, explains its arguments, and has an example. pytest runs the examples."""

import ast
import dataclasses
import inspect
import re
import textwrap

import pytest

from tests.public import public_names

NAMES = public_names()
every_name = pytest.mark.parametrize("name", NAMES)


def own_methods(public):
    """The public methods and properties that we have written, and the constructor."""
    if not inspect.isclass(public):
        return {}
    found = {}
    for name, member in inspect.getmembers(public):
        function = member.fget if isinstance(member, property) else member
        is_public = not name.startswith("_") or name == "__init__"
        if is_public and inspect.isfunction(function) and function.__module__.startswith("fogda_torch"):
            found[name] = function
    return found


def written_annotations(owner):
    """Those of a function's signature or a class's public fields, as the source and the manual show them."""
    try:
        (definition,) = ast.parse(textwrap.dedent(inspect.getsource(owner))).body
    except OSError:
        return []  # a dataclass's constructor, which repeats the fields
    if isinstance(definition, ast.FunctionDef):
        return [ast.unparse(part) for part in (definition.args, definition.returns) if part is not None]
    fields = [line for line in definition.body if isinstance(line, ast.AnnAssign)]
    return [ast.unparse(field.annotation) for field in fields if not field.target.id.startswith("_")]


@every_name
def test_a_public_name_has_a_summary_and_an_example(name):
    text = inspect.cleandoc(NAMES[name].__doc__)
    assert text.splitlines()[0].endswith(".")
    assert ">>> " in text.partition("\nExamples:\n")[2]


@every_name
def test_a_public_name_explains_each_argument(name):
    public = NAMES[name]
    text = inspect.cleandoc(public.__doc__)
    is_warning = inspect.isclass(public) and issubclass(public, Warning)
    for argument in [] if is_warning else inspect.signature(public).parameters:
        explained = re.search(rf"^    \*{{0,2}}{argument}:", text, re.MULTILINE)
        is_inherited_field = dataclasses.is_dataclass(public) and argument not in public.__annotations__
        assert explained or is_inherited_field, argument


@every_name
def test_a_user_sees_no_any(name):
    public = NAMES[name]
    for owner in (public, *own_methods(public).values()):
        for annotation in written_annotations(owner):
            assert not re.search(r"\bAny\b", annotation), f"give {owner.__qualname__} a precise type, or `object`"
