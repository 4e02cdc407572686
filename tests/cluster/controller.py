"""controller.py FOLDER IP DEVICE: for each credential on standard input, prints what comes of using P4Runtime with it.

A credential is `none`, the name of a certificate in FOLDER, or a token.
"""

import asyncio
import sys
from pathlib import Path
from typing import Any

import finsy as fy
import grpc  # type: ignore[import-untyped]
from finsy.proto import p4r, p4r_grpc


def credentials(folder: Path, word: str) -> fy.GRPCCredentialsTLS:
    def add_token(_context: Any, callback: Any) -> None:
        callback([("authorization", f"Bearer {word}")], None)

    is_certificate = len(word) < 64 and (folder / f"{word}.crt").exists()
    return fy.GRPCCredentialsTLS(
        cacert=folder / "ca.crt",
        cert=folder / f"{word}.crt" if is_certificate else None,
        private_key=folder / f"{word}.key" if is_certificate else None,
        target_name_override="p4k-agent.p4k-system.svc",
        call_credentials=None if is_certificate or word == "none" else add_token,
    )


async def attempt(address: str, device: int, tls: fy.GRPCCredentialsTLS) -> str:
    # A Switch tries again for ever, so a plain read comes first.
    options = [("grpc.ssl_target_name_override", tls.target_name_override)]
    async with grpc.aio.secure_channel(address, tls.to_client_credentials(), options) as channel:
        stub: Any = p4r_grpc.P4RuntimeStub(channel)
        try:
            await stub.Read(p4r.ReadRequest(device_id=device)).read()
        except grpc.aio.AioRpcError as error:
            return str(error.code().name)
    async with fy.Switch(
        "node", address, fy.SwitchOptions(device_id=device, channel_credentials=tls)
    ) as switch:
        await switch.insert([fy.P4MulticastGroupEntry(77, replicas=[1])])
        # The first of these makes the agent open its way into the pipeline.
        await switch.write([p4r.StreamMessageRequest(packet=p4r.PacketOut(payload=bytes(60)))])
        await switch.modify([fy.P4MulticastGroupEntry(77, replicas=[2])])
    return "OK"


if __name__ == "__main__":
    for line in sys.stdin:
        tls = credentials(Path(sys.argv[1]), line.strip())
        print(asyncio.run(asyncio.wait_for(attempt(f"{sys.argv[2]}:9559", int(sys.argv[3]), tls), 60)))
