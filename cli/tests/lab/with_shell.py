"""Has p4runtime-shell write entries to main.p4 if it is told to, and then print those that it reads."""

import sys
from typing import Any

import p4runtime_sh.shell as sh  # type: ignore[import-not-found]


def destination(mac: str, port: int) -> Any:
    entry = sh.TableEntry("destinations")(action="forward")
    entry.match["dst"] = mac
    entry.action["port"] = str(port)
    return entry


sh.setup(device_id=1, grpc_addr="127.0.0.1:9559", election_id=(0, 1), verbose=False)
try:
    if sys.argv[1:] == ["write"]:
        destination("02:00:00:00:00:0a", 1).insert()
        destination("02:00:00:00:00:0b", 1).insert()
        destination("02:00:00:00:00:0a", 2).modify()
        destination("02:00:00:00:00:0b", 1).delete()
    found = sh.TableEntry("destinations").read()
    print(sorted((it.match["dst"].exact.value.hex(), it.action["port"].value.hex()) for it in found))
finally:
    sh.teardown()
