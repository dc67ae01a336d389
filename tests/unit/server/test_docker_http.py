import asyncio
import socket

import pytest

from fumehood.server.docker.http import Connection


@pytest.mark.slow
@pytest.mark.parametrize("act", [lambda client: client.recv(99), socket.socket.close], ids=["reads", "goes"])
def test_output_waits_for_a_slow_client_to_read_the_headers(act):
    async def main():
        await connection.write(b"headers")
        waiting = asyncio.create_task(connection.until_read())
        await asyncio.sleep(1.2)
        assert not waiting.done()
        act(client)
        await asyncio.wait_for(waiting, 30)

    server, client = socket.socketpair()
    with server, client:
        connection = Connection(server)
        asyncio.run(main())
