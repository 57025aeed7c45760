"""The embedded MQTT broker's process. It listens on loopback only, and ends when its parent does."""

import asyncio
import logging
import os
from functools import partial

from amqtt.broker import Broker

from h2coord.common.pipes import Pipes, parent_pipes

# amqtt would bind every interface. An "external" listener binds nothing, and is handed our connections.
CONFIG = {
    "listeners": {"default": {"type": "external", "bind": "127.0.0.1:0"}},
    "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
}
# Every worker of a run may connect at once.
BACKLOG = 4096


async def serve(parent: Pipes) -> None:
    """Start the broker, send its port to the parent, and exit when the parent's pipe closes."""
    broker = Broker(CONFIG)
    await broker.start()
    accept = partial(broker.stream_connected, listener_name="default")
    server = await asyncio.start_server(accept, "127.0.0.1", 0, backlog=BACKLOG)
    port = server.sockets[0].getsockname()[1]
    parent.send(port)

    await asyncio.to_thread(parent.receive)  # The parent sends nothing, so this returns when its pipe closes.
    # The broker keeps nothing worth an orderly shutdown, which would wait for its clients.
    os._exit(0)


if __name__ == "__main__":
    logging.disable(logging.ERROR)
    asyncio.run(serve(parent_pipes()))
