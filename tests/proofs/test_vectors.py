import json
from pathlib import Path

from tests.proofs.vectors import make_vectors


def test_the_same_entropy_gives_the_frozen_bytes():
    assert make_vectors() == json.loads(Path(__file__).with_name("vectors.json").read_text())
