"""The tuned arithmetic gives what the plain arithmetic would."""

import pytest

from tes_mqtt.crypto.blinding import TableBlinding, table_base
from tes_mqtt.crypto.paillier import PrivateKey

KEY = PrivateKey.generate(258)
PUBLIC = KEY.public
N, N_SQUARED = int(PUBLIC.n), int(PUBLIC.n_squared)


@pytest.mark.parametrize("uses", [0, 3, 10, 100, 1000, 100_000])  # Odd and even numbers of windows.
@pytest.mark.parametrize("exponent", [0, 2**129 - 1, 3**81])
def test_the_table_uses_every_bit_of_the_exponent(uses, exponent, monkeypatch):
    base = int(table_base(PUBLIC))
    monkeypatch.setattr("secrets.randbits", lambda _: exponent)
    expected = (1 + 42 * N) * pow(base, exponent, N_SQUARED) % N_SQUARED
    assert TableBlinding(PUBLIC, base, uses).encrypt(42) == expected


@pytest.mark.parametrize("bad", [0, KEY.p, 5 * KEY.q, N, N_SQUARED, N_SQUARED + 1], ids=range(6))
@pytest.mark.parametrize("place", range(4))
def test_one_bad_ciphertext_among_many_is_refused(bad, place):
    values = [1, 2, N + 1, N_SQUARED - 1]

    def decode():
        return PUBLIC.decode(PUBLIC.encode(values), 4)

    assert decode() == values
    values[place] = bad
    with pytest.raises(ValueError, match="coprime"):
        decode()
