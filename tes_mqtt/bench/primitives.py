"""The cryptographic operations, each ready to be called again and again."""

import secrets
from collections.abc import Callable

from tes_mqtt.crypto.blinding import FullBlinding
from tes_mqtt.crypto.paillier import PrivateKey
from tes_mqtt.crypto.sealing import SealingKey, seal
from tes_mqtt.crypto.signatures import SigningKey


def primitives(key: PrivateKey, signer: SigningKey) -> dict[str, Callable[[], object]]:
    public, encryptor, sealing = key.public, FullBlinding(key.public), SealingKey.generate()
    plaintext = secrets.randbelow(int(public.n))
    first, second = encryptor.encrypt(plaintext), encryptor.encrypt(plaintext)
    data, context = public.encode([first]), bytes(64)
    sealed, signature = seal(sealing.public, data, context), signer.sign(data)
    return {
        "encrypt": lambda: encryptor.encrypt(plaintext),
        "add": lambda: public.add(first, second),
        "decrypt": lambda: key.decrypt(first),
        "sign": lambda: signer.sign(data),
        "verify": lambda: signer.public.verify(data, signature),
        "seal": lambda: seal(sealing.public, data, context),
        "unseal": lambda: sealing.unseal(sealed, context),
    }
