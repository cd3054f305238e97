"""Names that are imported at their first use, since torch and Lightning take seconds to load."""

import dis
import sys
from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any

GetAttribute = Callable[[str], Any]
ListNames = Callable[[], list[str]]


def exports(package: str, homes: Mapping[str, str]) -> tuple[GetAttribute, ListNames]:
    """The `__getattr__` and `__dir__` of a module whose names are imported at their first use.

    Args:
        package: the module's own name.
        homes: for each name, the module that defines it. If that is `.name`, the name is the submodule itself.
    """

    def get_attribute(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        home = import_module(homes[name], package)
        if homes[name] == f".{name}":
            return home
        if not hasattr(home, name):
            return import_module(f"{home.__name__}.{name}")
        return getattr(home, name)

    def list_names() -> list[str]:
        return sorted({*vars(sys.modules[package]), *homes})

    return get_attribute, list_names


def deferred_imports(module: str) -> tuple[GetAttribute, ListNames]:
    """As `exports`, for the names that the module imports under `if TYPE_CHECKING:`.

    Call it from the module's top level. Python skips that block, but compiles it, so the names are read from the
    module's bytecode, which is there even where no source is installed. A name is then listed once, in the place
    where editors and mypy look for it.
    """
    caller = sys._getframe(1)
    homes = {}
    home = ""
    for instruction in dis.get_instructions(caller.f_code):
        if instruction.opname == "IMPORT_NAME":
            home = instruction.argval
        elif instruction.opname == "IMPORT_FROM" and instruction.argval not in caller.f_globals:
            homes[instruction.argval] = home
    return exports(module, homes)
