import pytest

from kvstore_sim.routing.world import World


@pytest.fixture(autouse=True)
def closed_worlds(monkeypatch):
    """A world that is merely let go warns of each task that it had not started yet."""
    worlds, begin = [], World.__init__

    def remembering(world, *arguments, **options):
        begin(world, *arguments, **options)
        worlds.append(world)

    monkeypatch.setattr(World, "__init__", remembering)
    yield
    for world in worlds:
        world.clock.close()
