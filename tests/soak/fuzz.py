"""Coverage-guided fuzzing of our own parsers: python -m tests.soak.fuzz [SECONDS]. It needs atheris."""

import sys
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import atheris

with atheris.instrument_imports(include=["tes_mqtt"]):
    from tes_mqtt.errors import UserError
    from tes_mqtt.inputs.book import read_book
    from tes_mqtt.inputs.prices.reader import read_prices
    from tes_mqtt.inputs.weather.reader import read_weather
    from tes_mqtt.protocol.documents.manifest import Manifest
    from tes_mqtt.protocol.documents.roster import Roster
    from tes_mqtt.protocol.effects import Message
    from tes_mqtt.protocol.wire.encoding import decode
    from tes_mqtt.protocol.wire.envelope import read_envelope, sign_payload
    from tes_mqtt.protocol.wire.refusals import Rejected
    from tes_mqtt.simulation.scenario import Scenario
    from tes_mqtt.storage.keyfile import read_keys, write_keys
    from tests.model.world import GATE, World, founded, stamp_of
    from tests.needs import REPOSITORY
    from tests.protocol.craft import hold, key_of


def waiting_world():
    """A tree in which every role still waits for something."""
    world = World(founded(leaves=2, method="iterative"))
    world.finish_cycle()
    hold(world, "bid", "house-1")
    world.run(GATE // 2)
    return world


def targets(scratch):
    """Pairs of a parser and a valid input for it."""
    world, file = waiting_world(), scratch / "input"
    new_market, manifest = world.new_market, world.new_market.manifest

    def on_topic(message, key):
        # Signing the fuzzer's payload takes it past the signature, to where an insider could reach.
        def parse(data):
            for name in world.subscribers(message.topic):
                world.role(name).receive(
                    Message(message.topic, sign_payload(key, data) if key else data), world.now(name)
                )

        return parse

    def from_file(reader):
        def parse(data):
            file.write_bytes(data)
            file.chmod(0o600)
            with suppress(UserError):
                reader(file)

        return parse

    def as_document(reader):
        def parse(data):
            with suppress(Rejected):
                decode(data)
                reader(sign_payload(new_market.registrar, data))

        return parse

    for message in {stamp_of(each).kind: each for each in world.wire}.values():
        yield on_topic(message, None), message.payload
        if (sender := stamp_of(message).sender) != "registrar":
            yield on_topic(message, key_of(world, sender)), _payload(message.payload)
    yield as_document(lambda data: Manifest(data, "test", manifest.registrar)), _payload(manifest.data)
    yield as_document(lambda data: Roster(data, manifest)), _payload(new_market.roster.data)
    write_keys(file, new_market.coordinator)
    yield from_file(read_keys), file.read_bytes()
    yield from_file(Scenario.from_file), (REPOSITORY / "examples/microgrid.toml").read_bytes()
    yield (
        from_file(lambda path: read_book(path).grid()),
        b"side;price;quantity;bidder\nbuy;4,5;1.200,5;a\nsell;3;2;b\n",
    )
    yield from_file(read_prices), b"time,price [$/MWh]\n2024-01-01 00:00,-3.5\n2024-01-01 01:00,40\n"
    yield from_file(read_weather), b"time,temperature (C),ghi\n2024-01-01T00:00Z,3,0\n2024-01-01T01:00Z,4,9\n"


def _payload(data):
    return read_envelope(data, len(data)).payload


def main(seconds):
    with TemporaryDirectory() as scratch:
        corpus = Path(scratch) / "corpus"
        corpus.mkdir()
        parsers = []
        for parser, sample in targets(Path(scratch)):
            (corpus / str(len(parsers))).write_bytes(bytes([len(parsers)]) + sample)
            parsers.append(parser)
        flags = [
            f"-max_total_time={seconds}",
            "-max_len=4096",
            "-timeout=10",
            "-verbosity=0",
            "-print_final_stats=1",
        ]
        atheris.Setup(
            [sys.argv[0], *flags, str(corpus)],
            lambda data: data and parsers[data[0] % len(parsers)](data[1:]),
        )
        atheris.Fuzz()


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 120)
