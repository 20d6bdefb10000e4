"""A read of 5,000 tags through the connector, beside a bare batched asyncua read of the same server."""

import asyncio
import multiprocessing
import statistics
import time
from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing.synchronize import Event

from asyncua import Client, Server, ua
from fussy_plc import NAMESPACE, FussyPlc, address, unused_port, why_unavailable

from connectors import OpcUaConnector

TAGS = [f"Bulk.{number}" for number in range(5000)]
REPEATS = 40
MOST_RATIO = 1.3
PLC_LIMIT = 1000


async def serve(url: str, ready: Event) -> None:
    server = Server()
    await server.init()
    server.set_endpoint(url)
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    index = await server.register_namespace(NAMESPACE)
    for number, tag in enumerate(TAGS):
        if number % 100 == 0:  # asyncua takes quadratic time to fill a folder
            folder = await server.nodes.objects.add_folder(index, f"Folder{number}")
        await folder.add_variable(ua.NodeId(tag, index), tag, float(number), ua.VariantType.Float)
    async with server:
        ready.set()
        await asyncio.Event().wait()


def run_server(url: str, ready: Event) -> None:
    asyncio.run(serve(url, ready))


@contextmanager
def asyncua_server() -> Iterator[str]:
    """In its own process, so that it does not share the client's interpreter."""
    url, ready = f"opc.tcp://127.0.0.1:{unused_port()}", multiprocessing.Event()
    process = multiprocessing.Process(target=run_server, args=(url, ready), daemon=True)
    process.start()
    try:
        if not ready.wait(120):
            raise SystemExit("The asyncua server did not start.")
        yield url
    finally:
        process.kill()


async def measure(url: str, batch: int) -> tuple[float, float]:
    """Median seconds of the connector and of the peer, which take turns. The peer converts nothing."""
    ours, bare = [], []
    async with Client(url, timeout=60, watchdog_intervall=60) as client:
        index = await client.get_namespace_index(NAMESPACE)
        items = [ua.ReadValueId(ua.NodeId(tag, index), ua.AttributeIds.Value) for tag in TAGS]
        requests = [ua.ReadParameters(NodesToRead=items[i : i + batch]) for i in range(0, len(items), batch)]
        with OpcUaConnector(url, {tag: address(tag) for tag in TAGS}, security="none") as connector:
            for _ in range(REPEATS):
                start = time.perf_counter()
                readings = connector.read(TAGS)
                middle = time.perf_counter()
                values = [data for request in requests for data in await client.uaclient.read(request)]
                bare.append(time.perf_counter() - middle)
                ours.append(middle - start)
                assert [each.value for each in readings.values()] == [data.Value.Value for data in values]
    return statistics.median(ours), statistics.median(bare)


def report(server: str, url: str, batch: int) -> float:
    ours, bare = asyncio.run(measure(url, batch))
    print(f"| {server} | {1000 * ours:.0f} ms | {1000 * bare:.0f} ms | {ours / bare:.2f} |")
    return ours / bare


def main() -> None:
    print(f"\n| Server of {len(TAGS):,} tags | Connector | Bare asyncua | Ratio |\n|---|---|---|---|")
    with asyncua_server() as url:
        ratios = [report("asyncua, in one request", url, len(TAGS))]
    if reason := why_unavailable():
        print(f"\nnode-opcua was left out: {reason}.")
    else:
        with FussyPlc(bulk=len(TAGS), max_read=PLC_LIMIT) as plc:
            ratios.append(report(f"node-opcua, {PLC_LIMIT:,} a request", plc.url, PLC_LIMIT))
    if max(ratios) > MOST_RATIO:
        raise SystemExit(f"The connector costs more than {MOST_RATIO} times the bare read.")


if __name__ == "__main__":
    main()
