"""A finished report: one file, in the format that its name ends with.

`contents` decides what it holds, as a list of `blocks`. The writers there and in `word` turn those
into bytes. Only then is the disk touched.
"""

import os
import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hte._errors import HTEError, listed
from hte._report.paper import blocks, word
from hte._report.paper.blocks import Block, Files
from hte._report.plots.style import need_matplotlib

WRITERS = {
    ".docx": word.word_files,
    ".html": blocks.html_files,
    ".md": blocks.markdown_files,
    ".tex": blocks.latex_files,
}


def write_report(path: Any, contents: Callable[[], Iterable[Block]]) -> Path:
    """Whatever can be refused is refused before the `contents` are computed."""
    path = _checked(path)
    if path.suffix.lower() == ".docx":
        word.need_docx()
    with _on_paper():
        files = WRITERS[path.suffix.lower()]([*map(blocks.spelt_out, contents())], path)
    _save(files)
    return path


def _checked(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise HTEError(
            f'report() takes a file\'s name, such as "study.docx", not a {type(path).__name__}.'
        )
    path = Path(path).expanduser()
    if path.suffix.lower() not in WRITERS:
        pdf = " For a PDF, export or compile one of those." * (path.suffix.lower() == ".pdf")
        raise HTEError(
            f"A report's name must end in one of {listed(WRITERS)}; got {path.name!r}.{pdf}"
        )
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {str(path.parent)!r} to write the report in.")
    return path


@contextmanager
def _on_paper() -> Iterator[None]:
    """The page is white whatever the screen's style is. Only the fonts stay the caller's, since
    they may have been chosen for the labels' script."""
    style = need_matplotlib("style")
    fonts = ("font.family", "font.serif", "font.sans-serif", "axes.unicode_minus")
    from matplotlib import rcParams

    with style.context(["default", {key: rcParams[key] for key in fonts}]):
        yield


def _save(files: Files) -> None:
    """Each is written whole under another name, and renamed only when all of them have been.

    The report itself is renamed last. A link is followed, and an older file's permissions are kept.
    """
    written: dict[Path, Path] = {}
    try:
        for name, content in files.items():
            target = name.resolve()
            if target.is_dir():
                raise IsADirectoryError(f"{str(name)!r} is a folder. Give the report another name.")
            if target.exists() and not os.access(target, os.W_OK):
                raise PermissionError(f"{str(name)!r} is read-only. Give the report another name.")
            written[target] = part = target.with_name(f".hte-{uuid.uuid4().hex[:12]}.part")
            with part.open("xb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, part)
        for target, part in reversed(written.items()):
            try:
                os.replace(part, target)
            except PermissionError as error:
                raise PermissionError(
                    f"{str(target)!r} cannot be replaced. If it is open in Word, close it first."
                ) from error
    finally:
        for part in written.values():
            part.unlink(missing_ok=True)
