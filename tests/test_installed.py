"""The package as others meet it: built, installed elsewhere, and read by other people's code."""

import importlib.metadata
import json
import sys

import pytest
from packaging.requirements import Requirement

from tests.environments import environment, install
from tests.model.world import World, stamp_of
from tests.needs import REPOSITORY, missing, program
from tests.processes import succeed, table
from tests.protocol.craft import key_of

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("no_python_path")]

VERIFY_WITH_CWT = """
import json, sys
from cwt import COSE, COSEKey, VerifyError

def verifies(key, message):
    public = COSEKey.new({1: 1, 3: -8, -1: 6, -2: bytes.fromhex(key)})
    try:
        return COSE.new().decode(bytes.fromhex(message), public).hex()
    except VerifyError:
        return None

print(json.dumps([verifies(*pair) for pair in json.load(sys.stdin)]))
"""


def test_cwt_verifies_our_ed25519_messages(tmp_path):
    python = environment(tmp_path / "cwt", "cwt==3.3.0", "cbor2<6") / "python"
    world = World()
    world.finish_cycle()
    messages = list({stamp_of(message).kind: message for message in world.wire}.values())
    assert len(messages) == 5
    keys = [
        world.new_market.registrar if stamp.sender == "registrar" else key_of(world, stamp.sender)
        for stamp in map(stamp_of, messages)
    ]
    pairs = [
        (key.public.data.hex(), message.payload.hex()) for key, message in zip(keys, messages, strict=True)
    ]
    *payloads, wrong = json.loads(
        succeed(python, "-c", VERIFY_WITH_CWT, input=json.dumps([*pairs, (pairs[0][0], pairs[1][1])]))
    )
    assert all(payload and payload in message for payload, (_, message) in zip(payloads, pairs, strict=True))
    assert wrong is None


def test_it_runs_when_installed_from_a_wheel_and_from_a_git_url(tmp_path):
    program("git")
    if not (REPOSITORY / ".git").exists():
        missing("this is not a git checkout")
    succeed(sys.executable, "-m", "build", "--outdir", tmp_path, REPOSITORY)
    [wheel] = tmp_path.glob("*.whl")
    (tmp_path / "book.csv").write_text("side,price,quantity\nbuy,5,2\nsell,3,4\n")
    command = environment(tmp_path / "venv", "-c", REPOSITORY / "constraints.txt", wheel) / "tes-mqtt"
    for source in ("wheel", "git"):
        if source == "git":
            install(tmp_path / "venv", "--force-reinstall", "--no-deps", f"git+{REPOSITORY.as_uri()}")
        assert json.loads(succeed(command, "clear", "book.csv", "--json", cwd=tmp_path))["price"] == 3
        succeed(command, "simulate", "--houses", "5", "--cycles", "2", "--out", source, cwd=tmp_path)
        assert len(table((tmp_path / source / "cycles.csv").read_text())) == 2
    assert list((tmp_path / "venv").glob("lib/*/site-packages/tes_mqtt/py.typed"))


@pytest.mark.parametrize(("python", "machine"), [("3.13", "aarch64"), ("3.15", "x86_64")])
def test_every_pin_has_a_wheel_for_a_newer_python(python, machine, tmp_path):
    """pip judges a marker by the Python that runs it, so the pins are chosen here."""
    lines = (REPOSITORY / "constraints.txt").read_text().splitlines()
    pins = [Requirement(line) for line in lines if not line.startswith("#")]
    chosen = [
        f"{pin.name}{pin.specifier}"
        for pin in pins
        if not pin.marker or pin.marker.evaluate({"python_version": python})
    ]
    assert {"numpy", "contourpy"} <= {each.partition("==")[0] for each in chosen}
    (tmp_path / "pins.txt").write_text("\n".join(chosen))
    required = [each for each in importlib.metadata.requires("tes-mqtt") if "extra ==" not in each]
    platforms = [f"--platform=manylinux_2_{minor}_{machine}" for minor in range(17, 37)]
    target = ["--python-version", python, f"--platform=manylinux2014_{machine}", *platforms]
    options = ["--only-binary=:all:", "--dest", tmp_path, "--constraint", tmp_path / "pins.txt"]
    succeed(sys.executable, "-m", "pip", "download", "--quiet", *target, *options, *required)
