"""The models that ship with qcli."""

from pathlib import Path

from qcli.errors import InputError
from qcli.text.wording import choices, quoted

_PACKAGE = Path(__file__).parents[2]
# A wheel carries them inside the package; a clone has them beside it.
_FOLDER = _PACKAGE / "examples" if (_PACKAGE / "examples").is_dir() else _PACKAGE.parent / "configs"


def example_names() -> list[str]:
    """Return the names of the shipped models, in alphabetical order."""
    return sorted(path.stem for path in _FOLDER.glob("*.yaml"))


def example_text(name: str) -> str:
    """Return the YAML of a shipped model, or raise `InputError` if there is none of that name."""
    name = name.removesuffix(".yaml")
    if name not in example_names():
        raise InputError(
            f"there is no example {quoted(name)}. {choices(name, example_names(), 30)}"
        )
    return (_FOLDER / f"{name}.yaml").read_text(encoding="utf-8")


def example_summary(name: str) -> str:
    """Return the comment on the first line of a shipped model."""
    return example_text(name).partition("\n")[0].lstrip("# ")
