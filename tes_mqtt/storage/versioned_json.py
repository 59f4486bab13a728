"""Reads a JSON file that carries its format's version."""

from pathlib import Path
from typing import TypeVar

from pydantic import BaseModel, create_model

from tes_mqtt.errors import newer_format
from tes_mqtt.storage.files import read_file

M = TypeVar("M", bound=BaseModel)


def read_versioned_json(path: Path, model: type[M], max_bytes: int, *, field: str, newest: int) -> M:
    """Raises ValueError if it is damaged. The version is read first, so that newer is not called damaged."""
    data = read_file(path, max_bytes)
    header = create_model("Header", **{field: (int, ...)}).model_validate_json(data)  # type: ignore[call-overload]
    if (found := getattr(header, field)) > newest:
        raise newer_format(path, found)
    return model.model_validate_json(data)
