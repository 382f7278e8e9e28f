"""The models that ship with qcli."""

from pathlib import Path

from qcli.errors import InputError
from qcli.text.wording import choices, quoted

_PACKAGE = Path(__file__).parents[2]
# A wheel carries them inside the package; a clone has them beside it.
_FOLDER = _PACKAGE / "examples" if (_PACKAGE / "examples").is_dir() else _PACKAGE.parent / "configs"


def example_names() -> list[str]:
    return sorted(path.stem for path in _FOLDER.glob("*.yaml"))


def example_text(name: str) -> str:
    name = name.removesuffix(".yaml")
    if name not in example_names():
        raise InputError(
            f"there is no example {quoted(name)}. {choices(name, example_names(), 30)}"
        )
    return (_FOLDER / f"{name}.yaml").read_text(encoding="utf-8")


def example_summary(name: str) -> str:
    """The comment on its first line."""
    return example_text(name).partition("\n")[0].lstrip("# ")
