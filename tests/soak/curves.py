"""Curves that the soak's devices bid, and that its auditor can work out for itself."""

from random import Random


def units_of(name, cycle):
    draw = Random(f"{name} {cycle}")
    return sorted((draw.randrange(1000) for _ in range(101)), reverse=name.startswith("house"))
