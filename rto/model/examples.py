"""The applications that ship with the package."""

import tomllib
from pathlib import Path

from rto.errors import InputError, excerpt, suggestion


def example_files() -> dict[str, Path]:
    package = Path(__file__).parent.parent
    # A wheel carries them inside the package, a checkout beside it.
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.toml"), key=lambda path: path.stem)}


def example_file(name: str) -> Path:
    files = example_files()
    if name not in files:
        raise InputError(
            f"There is no example '{excerpt(name)}'. {suggestion(name, files, '`rto examples` lists them.')}"
        )
    return files[name]


def example_descriptions() -> dict[str, str]:
    return {
        name: tomllib.loads(path.read_text("utf-8"))["description"] for name, path in example_files().items()
    }
