"""Many vehicles that connect at the same moment, and try again as devices do until they are let in."""

import asyncio
import resource
import struct
import time

_ACCEPTED = b"\x20\x02\x00\x00"


def _hello(client_id, login):
    texts = (client_id, login["username"], login["password"])
    body = b"\x00\x04MQTT\x04\xc2\x00\x00" + b"".join(struct.pack(">H", len(text)) + text.encode() for text in texts)
    assert len(body) < 128
    return bytes([0x10, len(body)]) + body


def storm(port, logins, timeout_s=200):
    """Seconds until all were connected at once, and how many tries failed."""
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    streams, failures = [], []

    async def connect(number, login):
        while True:
            try:
                reader, writer = await asyncio.open_connection("127.0.0.1", port)
                streams.append(writer)
                writer.write(_hello(f"storm-{number}", login))
                if await reader.readexactly(len(_ACCEPTED)) == _ACCEPTED:
                    return reader
                writer.close()
            except (OSError, EOFError):
                pass
            failures.append(number)
            await asyncio.sleep(1)

    async def connect_all():
        began_s = time.perf_counter()
        try:
            async with asyncio.timeout(timeout_s):
                readers = await asyncio.gather(*(connect(*each) for each in enumerate(logins)))
            assert not any(reader.at_eof() for reader in readers), "the broker dropped a vehicle"
            return time.perf_counter() - began_s, len(failures)
        finally:
            for writer in streams:
                writer.transport.abort()

    return asyncio.run(connect_all())
