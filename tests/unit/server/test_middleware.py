import asyncio

from fumehood.model.errors import StoreError
from fumehood.server import middleware
from fumehood.server.http.context import RequestContext


def test_the_reason_for_closing_a_websocket_does_not_name_the_store():
    sent = []

    async def send(message):
        sent.append(message)

    async def scenario():
        ctx = RequestContext({}, None, 0, lambda message: message.replace("/srv/store", "FUMEHOOD_HOME"))
        responder = middleware._Responder(ctx, {"type": "websocket"}, None, send)
        await responder.send({"type": "websocket.accept"})
        await responder.fail(StoreError("cannot use /srv/store: no space"))

    asyncio.run(scenario())
    assert sent[-1] == {"type": "websocket.close", "code": 1008, "reason": "cannot use FUMEHOOD_HOME: no space"}
