"""Python environments of a test's own."""

import sys

from tests.processes import succeed


def environment(folder, *requirements):
    """Returns its folder of programs."""
    succeed(sys.executable, "-m", "venv", "--without-pip", folder)
    install(folder, *requirements)
    return folder / "bin"


def install(folder, *requirements):
    pip = [sys.executable, "-m", "pip", "--python", folder / "bin/python"]
    succeed(*pip, "install", "--quiet", "--no-compile", *requirements)
