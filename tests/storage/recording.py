"""Real ledgers, filled by the model of a market."""

from contextlib import closing

from tes_mqtt.storage.ledger import Ledger
from tests.model.world import CYCLE


def recorded(world, name, path, cycles, **options):
    """Runs the model with one participant's records going to a real ledger."""
    with closing(Ledger(path, **options)) as ledger:
        ledger.save([world.new_market.manifest.document()])
        save = world._save
        world._save = lambda node, effect: (
            node.name == name and ledger.save(effect.records),
            save(node, effect),
        )
        world.run(cycles * CYCLE - 1)
        return path.with_name(f"{path.name}-wal").stat().st_size if options else None
