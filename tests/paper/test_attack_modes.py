from collections import Counter

import pytest
from phe import paillier

from tes_mqtt.paper.attack_modes import Mode, detect, draw_modes


def test_another_library_decrypts_the_ciphertexts_to_the_curve(bid, day):
    [key] = bid.new_market.coordinator.decryption
    theirs = paillier.PaillierPrivateKey(
        paillier.PaillierPublicKey(int(key.public.n)), int(key.p), int(key.q)
    )
    ciphertexts = [point.ciphertext for point in bid.points()]
    assert key.public.bits == 500
    assert len(set(ciphertexts)) == 101
    assert tuple(map(theirs.raw_decrypt, ciphertexts)) == day.house_curve.units


def test_each_receiver_names_what_it_can(bid):
    found = detect(bid, [Mode(number) for number in (1, 2, 3, 4, 4, 3, 1)])
    words = [None, "forged", "replayed", "reordered", "reordered", "replayed", None]
    assert [each.refusal for each in found] == words
    assert [each.with_stamps for each in found] == [1, 2, 3, 4, 4, 3, 1]
    assert [each.without_stamps for each in found] == [1, 2, 1, 1, 1, 1, 1]


@pytest.mark.parametrize("seed", range(8))
def test_stamps_name_every_attack_in_any_order(bid, seed):
    modes = draw_modes(seed)
    assert Counter(modes) == {Mode.NONE: 8, Mode.FORGE: 4, Mode.REPLACE: 4, Mode.REORDER: 4}
    found = detect(bid, modes)
    assert [each.with_stamps for each in found] == modes
    assert [each.without_stamps for each in found] == [2 if mode is Mode.FORGE else 1 for mode in modes]


def test_a_verdict_comes_from_the_message_and_not_from_the_plan(bid):
    # With nothing earlier to replay, the attacker's copy is the true message.
    [found] = detect(bid, [Mode.REPLACE])
    assert (found.true_mode, found.with_stamps) == (Mode.REPLACE, Mode.NONE)
