"""The files in broker/. Write them again with `python -m tests.admin.examples`."""

import tempfile
from pathlib import Path

from tests.labs import cli
from tests.needs import REPOSITORY

_SMALL = ["--market", "example", "--devices", "2", "--min-bidders", "1", "--key-bits", "2048"]
_TLS = ["--broker", "mqtts://broker.example:8883"]
_LEAVES = ["--leaf-broker", "mqtts://north.example:8883", "--leaf-broker", "mqtts://south.example:8883"]
_EXAMPLES = {
    "": (_TLS, "broker"),
    "plain": ([], "broker"),
    "tree/root": (_TLS + _LEAVES, "broker"),
    "tree/leaf-1": (_TLS + _LEAVES, "brokers/leaf-1"),
}


def generate(scratch):
    files = {}
    for number, (place, (flags, source)) in enumerate(_EXAMPLES.items()):
        cli("init", scratch / str(number), *_SMALL, *flags)
        folder = scratch / str(number) / source
        for path in [*folder.rglob("*.conf"), *folder.glob("acl")]:
            files[Path(place) / path.relative_to(folder)] = path.read_text()
    return files


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for name, text in generate(Path(scratch)).items():
            (REPOSITORY / "broker" / name).parent.mkdir(parents=True, exist_ok=True)
            (REPOSITORY / "broker" / name).write_text(text)
