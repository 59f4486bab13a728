import resource

import pytest

from tes_mqtt.transport.open_files import allow_many_files

UNLIMITED = resource.RLIM_INFINITY


@pytest.mark.parametrize(
    ("start", "granted", "expected"),
    [((256, UNLIMITED), 10_240, 10_240), ((256, 4000), 4000, 4000), ((12_000, UNLIMITED), 12_000, 12_000)],
)
def test_the_limit_rises_as_far_as_the_system_grants(monkeypatch, start, granted, expected):
    limits = [start]

    def as_on_macos(_, wanted):
        if wanted[0] == UNLIMITED or wanted[0] > granted:
            raise ValueError("current limit exceeds maximum limit")
        limits.append(wanted)

    monkeypatch.setattr(resource, "getrlimit", lambda _: limits[-1])
    monkeypatch.setattr(resource, "setrlimit", as_on_macos)
    allow_many_files()
    assert limits[-1] == (expected, start[1])
