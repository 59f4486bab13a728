import csv

from tes_mqtt.paper.plan import Plan

SMALL = Plan(houses=6, cycles=6, shown_cycle=4, shown_house=2, key_lengths=(500,), timing_rounds=1)


def read_rows(path):
    with path.open(newline="", encoding="utf-8") as stream:
        return list(csv.DictReader(stream))
