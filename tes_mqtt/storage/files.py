"""Small files, read within a limit and replaced whole, and the folder for a command's results."""

import os
import re
import secrets
from concurrent.futures import ThreadPoolExecutor
from io import BytesIO
from itertools import chain, islice
from pathlib import Path
from tempfile import TemporaryFile
from typing import TypeVar

from pydantic import BaseModel, create_model

from tes_mqtt.errors import UserError, newer_format, setting
from tes_mqtt.inputs.text import detect_encoding

_FORMULA_START = re.compile(r"\s*[=+\-@]| *[\t\r\n]")


def spreadsheet_text(name: str) -> str:
    """A user's name for a CSV cell. One that a spreadsheet would run as a formula gets a quote in front."""
    return f"'{name}" if _FORMULA_START.match(name) else name


def read_file(path: Path, max_bytes: int) -> bytes:
    try:
        if path.exists() and not path.is_file():
            raise UserError(f"{path}: not a regular file")
        if path.stat().st_size > max_bytes:
            raise UserError(f"{path}: larger than the limit of {max_bytes:,} bytes")
        return path.read_bytes()
    except OSError as error:
        raise UserError(f"{path}: {error.strerror}") from None


def write_file(path: Path, data: bytes, *, private: bool = False, durable: bool = True) -> None:
    """A reader, or a crash, sees the old content or the new. A private file is its owner's from the start."""
    temporary = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
    try:
        descriptor = os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600 if private else 0o644)
        with os.fdopen(descriptor, "wb") as stream:
            stream.write(data)
            if durable:
                stream.flush()
                os.fsync(descriptor)
        if os.geteuid() == 0:  # Root at work in a service's folder must not lock the service out.
            owner = path.parent.stat()
            os.chown(temporary, owner.st_uid, owner.st_gid)
        temporary.replace(path)
        if durable:
            sync_path(path.parent)
    except OSError as error:
        if temporary.exists():
            temporary.unlink()
        raise UserError(f"{path}: cannot write: {error.strerror}") from None


def sync_path(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def sync_tree(folder: Path) -> None:
    """Flushes many new files at once, so that they share the file system's journal commits."""
    paths = chain(folder.rglob("*"), (folder, folder.resolve().parent))
    with ThreadPoolExecutor(16) as pool:
        while batch := list(islice(paths, 1024)):
            list(pool.map(sync_path, batch))


class FileWatch:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._seen = self._look()

    def has_changed(self) -> bool:
        before, self._seen = self._seen, self._look()
        return before != self._seen

    def _look(self) -> tuple[int, ...]:
        try:
            status = self.path.stat()
        except OSError:
            return ()
        return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


M = TypeVar("M", bound=BaseModel)


def read_versioned_json(path: Path, model: type[M], max_bytes: int, *, field: str, newest: int) -> M:
    return versioned_json(read_file(path, max_bytes), path, model, field=field, newest=newest)


def versioned_json(data: bytes, path: Path, model: type[M], *, field: str, newest: int) -> M:
    """Raises ValueError if it is damaged. The version is read first, so that newer is not called damaged."""
    text = data.decode(detect_encoding(BytesIO(data)))  # An editor may have saved it.
    header = create_model("Header", **{field: (int, ...)}).model_validate_json(text)  # type: ignore[call-overload]
    if (found := getattr(header, field)) > newest:
        raise newer_format(path, found)
    return model.model_validate_json(text)


def make_output_folder(path: Path) -> None:
    """Before the work, so that none is lost to a folder that cannot be written."""
    try:
        path.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=path).close()
    except OSError as error:
        cause = "it is a file" if path.is_file() else error.strerror
        raise UserError(f"{setting('out')} {path}: cannot write there: {cause}") from None
