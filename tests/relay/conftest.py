from relay_support import broker, connect, zmq_socket

__all__ = ["broker", "connect", "zmq_socket"]
