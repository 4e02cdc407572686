"""Holds main.p4's server to the P4Runtime specification: specification.py SCENARIO..."""

import asyncio
import select
import subprocess
import sys
from typing import Any

import finsy as fy
from finsy import GRPCStatusCode as Code
from finsy.proto import p4r
from with_finsy import ADDRESS, GATEWAY, PATIENCE, PORTS, Wire, codes, destination, frame, read

Config = p4r.SetForwardingPipelineConfigRequest
RATES = fy.P4MeterConfig(cir=100, cburst=1000, pir=200, pburst=2000)
# What the test adds to the program's `destinations`, in this order. Only the last is `const`.
CHANGED, DELETED, CONST = 0xA1, 0xA2, 0xA3


async def configure(switch: fy.Switch, action: Any) -> None:
    config = None if action == Config.COMMIT else p4r.ForwardingPipelineConfig(p4info=switch.p4info.p4info)
    client: Any = switch._p4client
    election_id = p4r.Uint128(low=switch.election_id)
    await client.request(Config(device_id=1, election_id=election_id, action=action, config=config))


async def exit_of(data: bytes) -> int | None:
    """Sends a frame into port 1, and gives the port where it leaves. It is followed by one that must arrive."""
    wires = {port: Wire(port) for port in PORTS}
    last = frame(1, GATEWAY, b"last")
    wires[1].send(data)
    wires[1].send(last)

    if await wires[3].receive() != last:
        return 3
    try:
        wires[2].socket.recv(2048)
    except BlockingIOError:
        return None
    return 2


async def exit_to(station: int) -> int | None:
    return await exit_of(frame(1, station, b"probe"))


async def initial_entries(switch: fy.Switch) -> None:
    stations = (CHANGED, DELETED, CONST)
    assert [(await read(switch, destination(mac)))[0].is_const for mac in stations] == [False, False, True]
    assert await codes(
        switch.write([~destination(CONST, 3), -destination(CONST), +destination(CHANGED)])
    ) == {
        0: Code.PERMISSION_DENIED,
        1: Code.PERMISSION_DENIED,
        2: Code.ALREADY_EXISTS,
    }

    await switch.modify([destination(CHANGED, 3)])
    await switch.delete([destination(DELETED)])
    assert [await exit_to(mac) for mac in stations] == [3, None, 2]
    assert await codes(switch.delete([destination(DELETED)])) == {0: Code.NOT_FOUND}

    # The deleted entry has made room for one.
    assert await codes(switch.insert([destination(5), destination(6)])) == {1: Code.RESOURCE_EXHAUSTED}
    await switch.delete([destination(5)])
    await switch.insert([destination(DELETED, 3)])
    await switch.delete([destination(CHANGED)])
    assert [await exit_to(mac) for mac in stations] == [None, 3, 2]

    await configure(switch, Config.VERIFY_AND_COMMIT)
    assert [await exit_to(mac) for mac in stations] == [2, 2, 2]

    count = fy.P4CounterData(byte_count=0, packet_count=70)
    await switch.modify([fy.P4TableEntry("destinations", match=fy.Match(dst=CONST), counter_data=count)])
    [counted] = await read(switch, fy.P4DirectCounterEntry(table_entry=destination(CONST)))
    assert counted.data.packet_count == 70


async def counters(switch: fy.Switch) -> None:
    """A MODIFY with no data changes nothing."""
    await switch.insert([destination(5)])
    count = fy.P4CounterData(byte_count=700, packet_count=7)
    cells: list[Any] = [
        fy.P4CounterEntry("arrivals", index=6),
        fy.P4DirectCounterEntry(table_entry=destination(5)),
    ]
    for cell in cells:
        cell.data = count
        await switch.modify([cell])
        cell.data = None
        await switch.modify([cell])
        assert (await read(switch, cell))[0].data.packet_count == 7
    await switch.delete([destination(5)])


async def fields(switch: fy.Switch) -> None:
    default = fy.P4TableEntry(
        "destinations", is_default_action=True, action=fy.Action("punt"), metadata=b"mine"
    )
    await switch.modify([default])
    assert (await read(switch, default))[0].metadata == b"mine"

    insertion = +destination(5)
    raw: list[Any] = [insertion.encode_update(switch.p4info) for _ in range(3)]
    raw[0].entity.table_entry.is_const = True
    raw[1].entity.table_entry.time_since_last_hit.SetInParent()
    raw[2].entity.table_entry.meter_counter_data.SetInParent()
    session = +fy.P4CloneSessionEntry(5, replicas=[(1, 1 << 16)])
    expected = [Code.INVALID_ARGUMENT, Code.INVALID_ARGUMENT, Code.UNIMPLEMENTED, Code.INVALID_ARGUMENT]
    assert await codes(switch.write([*raw, session])) == dict(enumerate(expected))


async def saved_config(switch: fy.Switch) -> None:
    """After VERIFY_AND_SAVE, requests meet the new state and frames the old, until COMMIT."""
    assert await codes(configure(switch, Config.COMMIT)) == Code.NOT_FOUND
    await switch.insert([destination(5, 2)])
    await configure(switch, Config.VERIFY_AND_SAVE)

    cell = fy.P4CounterEntry("arrivals", index=7, data=fy.P4CounterData(byte_count=9, packet_count=9))
    await switch.write([+destination(6, 3), ~cell, ~fy.P4MeterEntry("limits", index=7, config=RATES)])
    assert [len(await read(switch, destination(mac))) for mac in (5, 6)] == [0, 1]
    assert (await read(switch, fy.P4MeterEntry("limits", index=7)))[0].config == RATES
    assert [await exit_to(mac) for mac in (5, 6)] == [2, None]

    await configure(switch, Config.COMMIT)
    assert [await exit_to(mac) for mac in (5, 6)] == [None, 3]
    assert (await read(switch, cell))[0].data.packet_count == 9


async def watch_ports(switch: fy.Switch) -> None:
    def group(watched: int) -> fy.P4ActionProfileGroup:
        return fy.P4ActionProfileGroup("hops", group_id=1, members=[fy.P4Member(1, weight=(1, watched))])

    await switch.insert([fy.P4ActionProfileMember("hops", member_id=1, action=fy.Action("route", port=3))])
    assert await codes(switch.insert([group(77)])) == {0: Code.INVALID_ARGUMENT}
    await switch.insert([group(2)])
    await switch.insert(
        [fy.P4TableEntry("routes", match=fy.Match(dst=(0, 1)), action=fy.IndirectAction(group_id=1))]
    )

    # While the group is empty, the frame goes where `destinations` sends it, which is back to port 1.
    await switch.insert([destination(7, 1)])
    wires = [Wire(1), Wire(3)]
    for wire in wires:
        wire.socket.bind((wire.socket.getsockname()[0], 0x0800))

    for state, wanted in (("down", wires[0]), ("up", wires[1])):
        subprocess.run(["ip", "link", "set", "t2", state], check=True)
        arrival = asyncio.create_task(wanted.receive())
        while not arrival.done():
            wires[0].send((7).to_bytes(6) + bytes(6) + b"\x08\x00" + bytes(46))
            await asyncio.sleep(0.05)
        await asyncio.sleep(0.05)
        assert [it.encode(switch.p4info) for it in await read(switch, group(2))] == [
            group(2).encode(switch.p4info)
        ]
        while select.select([wires[1].socket], [], [], 0)[0]:
            wires[1].socket.recv(2048)


def source(mac: int) -> fy.P4TableEntry:
    return fy.P4TableEntry("sources", match=fy.Match(src=mac), action=fy.Action("NoAction"))


async def clear(switch: fy.Switch) -> None:
    await configure(switch, Config.VERIFY_AND_COMMIT)


async def fill(switch: fy.Switch) -> None:
    await switch.insert([source(mac) for mac in range(1, 10)])


async def single_writes(switch: fy.Switch) -> None:
    """One request, so that one note has it all, which changes one entry of each of two tables."""
    await switch.write([-source(1), +destination(5)])


async def survivors(switch: fy.Switch) -> None:
    found = await read(switch, fy.P4TableEntry("sources"))
    assert sorted(entry.match["src"] for entry in found) == list(range(2, 10))
    assert len(await read(switch, destination(5))) == 1


async def main(scenarios: list[str]) -> None:
    async with asyncio.timeout(PATIENCE), fy.Switch("lab", ADDRESS, fy.SwitchOptions()) as switch:
        for scenario in scenarios:
            await globals()[scenario](switch)


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1:]))
