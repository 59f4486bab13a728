"""What a test needs from the machine. In CI a missing thing fails; for a user it skips with the reason."""

import os
import shutil
from pathlib import Path

import pytest

REPOSITORY = Path(__file__).resolve().parent.parent


def missing(reason):
    if os.environ.get("CI"):
        pytest.fail(f"CI must provide this: {reason}")
    pytest.skip(reason)


def shared_file(relative):
    path = REPOSITORY.parent / "shared" / relative
    if not path.exists():
        missing(f"../shared/{relative} is not beside the checkout")
    return path


def program(*names):
    search_path = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/usr/local/sbin"])
    for name in names:
        if found := shutil.which(name, path=search_path):
            return found
    return missing(f"{names[0]} is not installed")
