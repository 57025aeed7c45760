"""The floor: a bare gather and broadcast with blocking pyzmq over ipc, and a plain NumPy step."""

import multiprocessing
import tempfile
import time

import numpy as np
import zmq
from work import average, finish, make_agent, read_spec


def agent(spec, number, address):
    with zmq.Context() as context, context.socket(zmq.DEALER) as socket:
        socket.identity = b"%d" % number
        socket.connect(address)
        me = make_agent(spec, number)
        socket.send(me.first_report().tobytes())
        for _ in range(spec["rounds"]):
            socket.send(me.step(np.frombuffer(socket.recv())).tobytes())


def main():
    spec = read_spec()
    with tempfile.TemporaryDirectory() as folder:
        address, fork = f"ipc://{folder}/hub", multiprocessing.get_context("fork")
        for number in range(spec["count"]):
            fork.Process(target=agent, args=(spec, number, address), daemon=True).start()
        with zmq.Context() as context, context.socket(zmq.ROUTER) as socket:
            socket.bind(address)
            peers, more = [b"%d" % number for number in range(spec["count"])], int(zmq.SNDMORE)
            for round_ in range(spec["rounds"] + 1):
                reports = [None] * len(peers)
                for _ in peers:
                    number = int(socket.recv())
                    reports[number] = np.frombuffer(socket.recv())
                if round_ == 1:
                    began = time.perf_counter()
                frame = average(reports).tobytes()
                for peer in peers * (round_ < spec["rounds"]):
                    socket.send(peer, more)
                    socket.send(frame)
            finish(spec, time.perf_counter() - began, reports)


if __name__ == "__main__":
    main()
