"""Makes the market of compose.yaml, one folder to a volume, unless it is there. Arguments go to `init`."""

import os
import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from tes_mqtt.admin.brokers.certificates import Authority, new_key, write_identity

MARKET = Path("/market")
IN_USE = ("broker", "coordinator", "aggregator", "devices")  # The registrar's volume may be kept elsewhere.
VOLUMES = ("registrar", *IN_USE)
UNFINISHED = MARKET / "registrar" / "unfinished"
START_AFRESH = (
    "`docker compose down --volumes` deletes its keys and ledgers, and the next `up` makes a new one"
)


def main() -> None:
    if UNFINISHED.exists():
        print("The last set-up was interrupted; starting over.")
    elif filled := {name for name in VOLUMES if any((MARKET / name).iterdir())}:
        if empty := [name for name in IN_USE if name not in filled]:
            print(
                f"error: the market has lost its volume {', '.join(empty)}; {START_AFRESH}", file=sys.stderr
            )
            sys.exit(2)
        print(f"Keeping the market as it was first made; {START_AFRESH}.")
        return
    # `init` wants an empty folder, which one that holds mount points is not.
    with TemporaryDirectory() as scratch:
        make_market(Path(scratch))
        fill_volumes(Path(scratch))
    print("Made a new market.")


def make_market(folder: Path) -> None:
    fixed = ["--market=compose", "--broker=mqtts://broker:8883", "--broker-name=localhost"]
    init = subprocess.run(["tes-mqtt", "init", folder, *fixed, *sys.argv[1:]], stdout=subprocess.DEVNULL)
    if init.returncode:
        sys.exit(init.returncode)
    # For the broker's health check. A name with a slash can be no participant's, and may write nothing.
    key = new_key()
    certificate = Authority.read(folder / "registrar").issue("broker/health", key.public_key())
    write_identity(folder / "broker/tls/health.pem", certificate, key)


def fill_volumes(source: Path) -> None:
    UNFINISHED.touch()
    for name in VOLUMES:
        for entry in (MARKET / name).iterdir():
            if entry.is_dir():
                shutil.rmtree(entry)
            elif entry != UNFINISHED:
                entry.unlink()
        shutil.copytree(source / name, MARKET / name, dirs_exist_ok=True)
    os.sync()
    UNFINISHED.unlink()
    os.sync()


if __name__ == "__main__":
    main()
