import shutil

import pytest

from tests.formats.vectors import V1


@pytest.fixture
def samples(tmp_path):
    """A copy, freshly dated and with the private modes that git does not keep."""
    copy = shutil.copytree(V1, tmp_path / "v1", copy_function=shutil.copyfile)
    for path in copy.rglob("*"):
        path.chmod(0o700 if path.is_dir() else 0o600)
    return copy


@pytest.fixture
def market(samples):
    return samples / "market"
