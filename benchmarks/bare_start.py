"""The floor for start-up: a fork server with NumPy and ZeroMQ loaded, whose children each say hello."""

import multiprocessing
import sys
import tempfile
import time

import zmq


def greet(address):
    with zmq.Context() as context, context.socket(zmq.DEALER) as socket:
        socket.connect(address)
        socket.send(b"")
        socket.recv()


def main():
    count = int(sys.argv[1])
    with tempfile.TemporaryDirectory() as folder, zmq.Context() as context, context.socket(zmq.ROUTER) as socket:
        socket.bind(f"ipc://{folder}/hub")
        began = time.perf_counter()
        server = multiprocessing.get_context("forkserver")
        server.set_forkserver_preload(["numpy", "zmq", "tempfile"])
        children = [server.Process(target=greet, args=(f"ipc://{folder}/hub",), daemon=True) for _ in range(count)]
        for child in children:
            child.start()
        greetings = [socket.recv_multipart() for _ in children]
        print(time.perf_counter() - began)
        for greeting in greetings:
            socket.send_multipart(greeting)
        for child in children:
            child.join()


if __name__ == "__main__":
    main()
