"""Other Paillier libraries, each in an environment and a process of its own."""

import os
import subprocess
import sys
import venv
from pathlib import Path

REQUIREMENTS = {
    "python-paillier": ["phe==1.5.0", "gmpy2==2.3.2"],
    "sf-heu": ["sf-heu==0.5.2b0", "numpy==2.4.6"],
    "pypaillier": ["pypaillier==0.8.0"],
}
_ENVIRONMENTS = Path(__file__).resolve().parent.parent / ".venv-peers"


class Peer:
    def __init__(self, name: str, key_bits: int) -> None:
        self._name = name
        self._process = subprocess.Popen(
            [_install(name), "-P", Path(__file__).with_name("peer_worker.py"), name, str(key_bits)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=os.environ | {"RAYON_NUM_THREADS": "1"},  # Idle threads would spin on pypaillier's account.
        )

    def seconds_each(self, operation: str, count: int) -> float:
        assert self._process.stdout
        print(operation, count, file=self._process.stdin, flush=True)
        answer = self._process.stdout.readline()
        if not answer:
            sys.exit(f"error: {self._name} stopped")
        return float(answer)

    def close(self) -> None:
        self._process.communicate()


def _install(name: str) -> Path:
    folder, pins = _ENVIRONMENTS / name, REQUIREMENTS[name]
    python, installed = folder / "bin" / "python", folder / "installed.txt"
    if not installed.exists() or installed.read_text().split() != pins:
        print(f"installing {' '.join(pins)} into {folder}", file=sys.stderr)
        venv.create(folder, clear=True, symlinks=True, with_pip=True)
        if subprocess.call([python, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", *pins]):
            sys.exit(f"error: cannot install {name} for this Python and processor")
        installed.write_text("\n".join(pins))
    return python
