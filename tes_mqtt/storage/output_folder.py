"""The folder that a command writes its results to."""

from pathlib import Path
from tempfile import TemporaryFile

from tes_mqtt.errors import UserError


def make_output_folder(path: Path) -> None:
    """Before the work, so that none is lost to a folder that cannot be written."""
    try:
        path.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=path).close()
    except OSError as error:
        cause = "it is a file" if path.is_file() else error.strerror
        raise UserError(f"--out {path}: cannot write there: {cause}") from None
