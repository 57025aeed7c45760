"""The shim on the real clock, in front of another program's MQTT broker or ZeroMQ publisher, which is the *target*.

The relay is a TCP proxy that understands where messages begin and end. Each client's connection is a session, with a
connection of its own to the target. Uplink is toward the target. All of it runs in one thread. Read `session` first.

    server         owns the thread, accepts clients, and connects each to the target
    session        holds a connection's messages until they are due, and closes it without losing any
    network        gives each message its fate, from the impairments that a run uses, and keeps the counts
    mqtt           cuts an MQTT connection into messages, and keeps it valid when some are lost
    mqtt_packets   reads and writes the few MQTT packets that the relay must understand
    zmtp           cuts a ZeroMQ connection into messages
"""
