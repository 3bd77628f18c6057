"""Find ``flows``, ``catalogs`` and ``fusion_core`` beside this package, whatever else has those names."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec
from pathlib import Path

_ROOT = Path(__file__).parents[1]
_PACKAGES = ("flows", "catalogs", "fusion_core")


class _OursFirst:
    @staticmethod
    def find_spec(name: str, *_: object) -> ModuleSpec | None:
        parts = name.split(".")
        is_ours = parts[0] in _PACKAGES and len(parts) <= 2
        return PathFinder.find_spec(name, [str(_ROOT.joinpath(*parts[:-1]))]) if is_ours else None


def claim_names() -> None:
    """For a process of our own, such as the command's: the three names mean our packages."""
    if any(name in sys.modules for name in _PACKAGES):
        share_names()
    elif _OursFirst not in sys.meta_path:
        sys.meta_path.insert(0, _OursFirst)


def share_names() -> None:
    """For somebody's program: their packages stay theirs, and lead to our modules too. A clash is an ImportError."""
    if _OursFirst in sys.meta_path:
        return
    for name in _PACKAGES:
        ours = _ROOT / name
        spec = sys.modules[name].__spec__ if name in sys.modules else find_spec(name)
        if spec is None or spec.submodule_search_locations is None:
            raise _clash(name, spec.origin if spec else None)
        if name == "fusion_core" and Path(spec.origin or "").parent != ours:
            raise _clash(name, spec.origin)
        folders = import_module(name).__path__
        theirs = [folder for folder in folders if Path(folder).resolve() != ours.resolve()]
        for module in (path.stem for path in ours.iterdir() if theirs and path.name[0] != "_"):
            if (found := PathFinder.find_spec(f"{name}.{module}", theirs)) and found.origin:
                raise _clash(found.name, found.origin)
        if len(theirs) == len(folders):
            folders.append(str(ours))


def _clash(name: str, place: str | None) -> ImportError:
    return ImportError(
        f"Your module '{name}'{f' ({place})' if place else ''} hides the one of that name that stacfuse needs. Rename "
        "yours, or use the stacfuse command, which is not affected."
    )
