"""The examples of ``trajecta init``. Each is a folder NAME with NAME.toml and its data."""

from __future__ import annotations

from pathlib import Path

from trajecta.pipeline.core.errors import InputError, suggest

_FOLDER = Path(__file__).parent


def example_names() -> list[str]:
    return sorted(file.stem for file in _FOLDER.glob("*/*.toml"))


def write_example(name: str, destination: Path) -> list[Path]:
    """Copy an example's files, the campaign file first. Nothing is ever overwritten."""
    if name not in example_names():
        raise InputError(f'There is no example "{name}". {suggest(name, example_names())}')
    sources = [file for file in (_FOLDER / name).iterdir() if file.is_file()]
    sources.sort(key=lambda file: (file.suffix != ".toml", file.name))
    files = {destination / source.name: source.read_bytes() for source in sources}
    try:
        for path, content in files.items():
            if path.exists() and path.read_bytes() != content:
                raise InputError(f"{path} already exists. Move it, or use an empty folder.")
        for path, content in files.items():
            path.write_bytes(content)
    except OSError as error:
        raise InputError(f"Cannot write {error.filename} ({error.strerror}).") from error
    return list(files)
