"""A field that a challenge leaves out is one that a liar may choose after seeing that challenge."""

from dataclasses import fields, replace

from tes_mqtt.crypto.proofs.hashing import hash_fields
from tes_mqtt.crypto.proofs.relation import Announcement, Relation, Statement
from tests.proofs.markets import CONTEXT, keys, layout

RELATION = layout().relation
STATEMENT = Statement(RELATION, CONTEXT, layout().constants(5, 1000), 11, [12, 13])
SENT = Announcement(21, 22, 23, 24, 25, [26, 27])


def variants(value):
    """The value, changed in each of its smallest parts in turn."""
    if isinstance(value, int | str | bytes):
        yield value + {int: 1, str: "x", bytes: b"x"}[type(value)]
    else:
        rebuild = getattr(value, "_make", type(value))
        for place, part in enumerate(value):
            for variant in variants(part):
                yield rebuild([*value[:place], variant, *value[place + 1 :]])


def dataclass_variants(value, **special):
    # By reflection, so that a field that is added later must be hashed too.
    for field in fields(value):
        for variant in special.get(field.name) or variants(getattr(value, field.name)):
            yield replace(value, **{field.name: variant})


def test_both_challenges_depend_on_every_part_of_the_statement():
    group, private = keys(2)
    relations = list(dataclass_variants(RELATION, group=[group], public=[private.public]))
    statements = [STATEMENT, *dataclass_variants(STATEMENT, relation=relations)]
    assert len(statements) > len(fields(Relation)) + len(fields(Statement))
    assert len({statement.form_weights(SENT.roots)[0] for statement in statements}) == len(statements)
    assert len({statement.challenge(SENT) for statement in statements}) == len(statements)


def test_the_first_challenge_depends_on_the_roots_and_differs_for_each_form():
    weights = STATEMENT.form_weights(21) + STATEMENT.form_weights(22)
    assert len(set(weights)) == 2 * len(RELATION.forms)
    assert max(weights).bit_length() == 128


def test_the_last_challenge_depends_on_all_that_was_sent():
    challenges = {STATEMENT.challenge(sent) for sent in (SENT, *variants(SENT))}
    assert len(challenges) == 8
    assert max(challenges).bit_length() == 128


def test_bytes_cannot_move_from_one_field_to_the_next():
    splits = [[b"ab", b"c"], [b"a", b"bc"], [b"abc"], [b"abc", b""]]
    assert len({hash_fields(split, 16) for split in splits}) == len(splits)
