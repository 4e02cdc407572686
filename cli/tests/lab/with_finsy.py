"""Drives main.p4 with finsy: with_finsy.py SCENARIO P4INFO. The far ends of the ports are t1, t2 and t3."""

import asyncio
import socket
import sys
from collections.abc import Awaitable
from pathlib import Path
from typing import Any

import finsy as fy
from finsy import GRPCStatusCode as Code
from finsy.p4entity import P4ValueSetMember

ADDRESS = "127.0.0.1:9559"
PATIENCE = 60
ETHER_TYPE = 0x88B7
PORTS = (1, 2, 3)
GATEWAY = 0x020000000099


def frame(source: int, destination: int, text: bytes) -> bytes:
    header = destination.to_bytes(6) + source.to_bytes(6) + ETHER_TYPE.to_bytes(2)
    return header + text.ljust(46, b".")


class Wire:
    def __init__(self, port: int) -> None:
        self.socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
        self.socket.bind((f"t{port}", ETHER_TYPE))
        self.socket.setblocking(False)

    def send(self, data: bytes) -> None:
        self.socket.send(data)

    async def receive(self) -> bytes:
        return await asyncio.get_running_loop().sock_recv(self.socket, 2048)


def destination(mac: int, port: int = 1) -> fy.P4TableEntry:
    return fy.P4TableEntry("destinations", match=fy.Match(dst=mac), action=fy.Action("forward", port=port))


async def read(switch: fy.Switch, entity: Any) -> list[Any]:
    entities: Any = switch.read([entity])
    return [found async for found in entities]


async def codes(request: Awaitable[object]) -> dict[int, Code] | Code:
    """The code of each update that failed, or else of the whole request."""
    try:
        await request
    except fy.P4ClientError as error:
        return {at: it.canonical_code for at, it in error.details.items()} or error.code
    return Code.OK


async def learning_switch(switch: fy.Switch) -> None:
    floods = {port: [other for other in PORTS if other != port] for port in PORTS}
    await switch.insert([fy.P4MulticastGroupEntry(port, replicas=others) for port, others in floods.items()])
    await switch.insert([fy.P4DigestEntry("stations", ack_timeout_ns=PATIENCE * 10**9)])
    learnt: asyncio.Queue[int] = asyncio.Queue()
    flooded = []
    sending = asyncio.Lock()

    async def write(*updates: Any) -> None:
        # gRPC fails a stream that has two sends in flight, and finsy does not queue them. One frame causes
        # both a digest and a packet-in, so the acknowledgement and the packet-out would otherwise overlap.
        async with sending:
            await switch.write(updates)

    async def learn() -> None:
        async for digests in switch.read_digests("stations"):
            for station in digests:
                mac, port = station["mac"], station["port"]
                source = fy.P4TableEntry("sources", match=fy.Match(src=mac), action=fy.Action("NoAction"))
                await write(+source, +destination(mac, port), digests.ack())
                learnt.put_nowait(mac)

    async def flood() -> None:
        async for packet in switch.read_packets():
            flooded.append(packet.payload)
            out = fy.P4PacketOut(packet.payload, egress_port=0, padding=0, group=packet["ingress_port"])
            await write(out)

    switch.create_task(learn())
    switch.create_task(flood())
    one, two, three = map(Wire, PORTS)
    a, b = 0x02000000000A, 0x02000000000B
    question, answer, thanks = frame(a, b, b"who?"), frame(b, a, b"me"), frame(a, b, b"thanks")
    one.send(question)
    assert (await two.receive(), await three.receive(), await learnt.get()) == (question, question, a)
    two.send(answer)
    assert (await one.receive(), await learnt.get()) == (answer, b)
    one.send(thanks)
    assert await two.receive() == thanks
    assert flooded == [question]

    # It is the next frame there, so neither of the last two was flooded.
    direct = frame(a, b, b"direct")
    await write(fy.P4PacketOut(direct, egress_port=3, padding=0, group=0))
    assert await three.receive() == direct

    # What is passed on from the CPU port must not reach the machine's own network.
    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(ETHER_TYPE)) as machine:
        machine.setblocking(False)
        await write(fy.P4PacketOut(frame(a, b, b"stray"), egress_port=0, padding=0, group=0))
        await write(fy.P4PacketOut(direct, egress_port=3, padding=0, group=0))
        assert await asyncio.get_running_loop().sock_recv(machine, 2048) == direct

    idle = fy.P4TableEntry(
        "sources", match=fy.Match(src=7), action=fy.Action("NoAction"), idle_timeout_ns=10**8
    )
    await switch.insert([idle])
    notification = await anext(switch.read_idle_timeouts())
    assert [entry.match for entry in notification] == [idle.match]


async def entities(switch: fy.Switch) -> None:
    """Each kind of entity reads back as it was written."""
    rates = fy.P4MeterConfig(cir=100, cburst=1000, pir=200, pburst=2000)
    match = fy.Match(dst=(0x0A000000, 0xFF000000), protocol=6, ttl=(1, 9))
    rule = fy.P4TableEntry(
        "acl", match=match, priority=3, action=fy.Action("police"), meter_config=rates, metadata=b"x"
    )
    members = [
        fy.P4ActionProfileMember("hops", member_id=n, action=fy.Action("route", port=n)) for n in (1, 2)
    ]
    group = fy.P4ActionProfileGroup(
        "hops", group_id=9, members=[fy.P4Member(1, weight=2), fy.P4Member(2, weight=1)]
    )
    one_shot = fy.IndirectAction([(3, fy.Action("route", port=3)), (1, fy.Action("route", port=1))])
    routes = [
        fy.P4TableEntry("routes", match=fy.Match(dst=(network << 24, 8)), action=action)
        for network, action in enumerate(
            [fy.IndirectAction(member_id=1), fy.IndirectAction(group_id=9), one_shot], 1
        )
    ]
    session = fy.P4CloneSessionEntry(5, replicas=[(1, 4)], class_of_service=2, packet_length_bytes=64)
    inserted: list[Any] = [rule, *members, group, *routes, session, destination(5)]
    modified: list[Any] = [
        fy.P4TableEntry("destinations", is_default_action=True, action=fy.Action("forward", port=2)),
        fy.P4CounterEntry("arrivals", index=6, data=fy.P4CounterData(byte_count=640, packet_count=10)),
        fy.P4MeterEntry("limits", index=5, config=rates),
        fy.P4RegisterEntry("sightings", index=4, data={"type": 0x800, "balance": -3}),
        fy.P4ValueSetEntry("ip_types", members=[P4ValueSetMember(0x0801)]),
    ]
    await switch.insert(inserted)
    await switch.modify(modified)
    for entity in inserted + modified:
        found = [it.encode(switch.p4info) for it in await read(switch, entity)]
        assert found == [entity.encode(switch.p4info)], f"{entity} reads back as {found}"

    wire = Wire(1)
    Wire(2).send(frame(9, 5, b"counted"))
    await wire.receive()
    [counted] = await read(switch, fy.P4DirectCounterEntry(table_entry=destination(5)))
    assert counted.data.packet_count == 1

    assert await codes(switch.delete([members[0], group])) == dict.fromkeys((0, 1), Code.FAILED_PRECONDITION)
    await switch.delete([*routes, group, *members])
    assert await read(switch, fy.P4ActionProfileMember()) == []


async def refusals(switch: fy.Switch) -> None:
    [declared] = await read(switch, fy.P4TableEntry("destinations"))
    assert (declared.match, declared.is_const) == (destination(GATEWAY).match, True)
    updates = [
        +destination(GATEWAY),
        ~destination(GATEWAY),
        -destination(GATEWAY),
        -fy.P4CloneSessionEntry(7),
    ]
    denied = dict.fromkeys((1, 2, 3), Code.PERMISSION_DENIED)
    assert await codes(switch.write(updates)) == {0: Code.ALREADY_EXISTS, **denied}

    updates = [
        +destination(1),
        +destination(1),
        ~destination(2),
        +destination(2),
        +destination(3),
        +destination(4),
    ]
    assert await codes(switch.write(updates)) == {
        1: Code.ALREADY_EXISTS,
        2: Code.NOT_FOUND,
        5: Code.RESOURCE_EXHAUSTED,
    }
    assert len(await read(switch, fy.P4TableEntry("destinations"))) == 4

    rule = fy.P4TableEntry(
        "acl", match=fy.Match(dst=(1, 1), protocol=6), priority=1, action=fy.Action("deny")
    )
    insertion = +rule
    raw: list[Any] = [insertion.encode_update(switch.p4info) for _ in range(7)]
    too_wide, empty, outside_mask, no_priority, wildcard, no_table, padded = (
        it.entity.table_entry for it in raw
    )
    too_wide.match[1].optional.value = b"\x01\x00"
    empty.match[1].optional.value = b""
    outside_mask.match[0].ternary.value = b"\x03"
    no_priority.priority = 0
    wildcard.match[0].ternary.value = wildcard.match[0].ternary.mask = b"\x00"
    no_table.table_id = 1
    padded.match[1].optional.value = b"\x00\x00\x06"
    expected = [Code.OUT_OF_RANGE] * 2 + [Code.INVALID_ARGUMENT] * 3 + [Code.NOT_FOUND]
    assert await codes(switch.write(raw)) == dict(enumerate(expected))
    assert len(await read(switch, rule)) == 1
    assert await codes(switch.modify([fy.P4CounterEntry("arrivals", index=8)])) == {0: Code.OUT_OF_RANGE}

    async with fy.Switch(
        "backup", ADDRESS, fy.SwitchOptions(initial_election_id=switch.election_id - 1)
    ) as backup:
        assert not backup.is_primary
        assert await codes(backup.delete([destination(1)])) == Code.PERMISSION_DENIED
        assert len(await read(backup, fy.P4TableEntry("destinations"))) == 4


async def main(scenario: str, p4info: str) -> None:
    play = {"learning-switch": learning_switch, "entities": entities, "refusals": refusals}[scenario]
    # finsy sets a config only if it has a blob, which p4k ignores.
    options = fy.SwitchOptions(p4info=Path(p4info), p4blob=Path(p4info), p4force=True)
    async with asyncio.timeout(PATIENCE), fy.Switch("lab", ADDRESS, options) as switch:
        await play(switch)


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
