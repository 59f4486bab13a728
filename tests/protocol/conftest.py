import pytest

from tests.model.world import World


@pytest.fixture
def world():
    """Three customers and two suppliers, at the start of a cycle that has cleared."""
    world = World()
    world.run(0)
    return world
