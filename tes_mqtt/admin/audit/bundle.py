"""A bundle: evidence in one file, for someone who has none of the market's folders.

It is a signature line and then frames, each a four-byte length and a CBOR map. The first frame is the
header, and an empty frame ends the file, so that a file which was cut short is noticed.
"""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, Literal

from tes_mqtt.admin.audit.examination import DoesNotHold, Dossier
from tes_mqtt.errors import UserError, newer_format
from tes_mqtt.protocol.documents.manifest import Identity
from tes_mqtt.protocol.records import Document, Evidence
from tes_mqtt.protocol.wire.encoding import Id, Model, decode, encode
from tes_mqtt.protocol.wire.refusals import Rejected

FORMAT = 1
_SIGNATURE = b"tes-mqtt evidence\n"
_MAX_FRAME_BYTES = 2**28  # No MQTT message is longer.


class _Header(Model):
    format: Literal[1]
    market: Id
    registrar: Identity


def write_bundle(path: Path, dossier: Dossier) -> None:
    if path.exists():
        raise UserError(f"{path} already exists; audit never overwrites evidence")
    header = _Header(format=1, market=dossier.market, registrar=Identity.of(dossier.registrar))
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
    try:
        with draft.open("xb") as stream:
            stream.write(_SIGNATURE + _frame(encode(header.model_dump())))
            stream.writelines(_frame(encode(record.model_dump())) for record in dossier.records)
            stream.write(_frame(b""))
        draft.replace(path)
    except OSError as error:
        raise UserError(f"{path}: cannot write: {error.strerror}") from None
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def bundled_dossier(path: Path) -> Iterator[Dossier]:
    with path.open("rb") as stream:
        if stream.read(len(_SIGNATURE)) != _SIGNATURE:
            raise UserError(f"{path} is not a bundle, as `tes-mqtt audit FOLDER --bundle FILE` writes one")
        try:
            first = _read_frame(stream)
            if isinstance(first, dict) and isinstance(first.get("format"), int) and first["format"] > FORMAT:
                raise newer_format(path, first["format"])
            header = _Header.read(first)
            yield Dossier(header.market, header.registrar.key, _records(stream))
        except Rejected as rejected:
            raise DoesNotHold(f"the bundle is damaged: {rejected.detail}") from None


def _records(stream: BinaryIO) -> Iterator[Document | Evidence]:
    while (value := _read_frame(stream)) is not None:
        yield (Document if isinstance(value, dict) and "kind" in value else Evidence).read(value)
    if stream.read(1):
        raise DoesNotHold("the bundle goes on after its end")


def _frame(data: bytes) -> bytes:
    return len(data).to_bytes(4) + data


def _read_frame(stream: BinaryIO) -> object:
    prefix = stream.read(4)
    length = int.from_bytes(prefix)
    if len(prefix) < 4 or length > _MAX_FRAME_BYTES or len(data := stream.read(length)) < length:
        raise DoesNotHold("the bundle is cut short or damaged")
    return decode(data) if data else None
