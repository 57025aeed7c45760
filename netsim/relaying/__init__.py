"""The shim on the real clock, in front of another program's broker or socket, which is the *target*.

The relay is a proxy that understands where messages begin and end. Each client has a connection of its own to the
target. Uplink is toward the target. All of it runs in one thread. Read `session` first.

    server         owns the thread, accepts clients, and connects each to the target
    session        one TCP connection: what passes, what waits, and how the connection is lost or closed
    delay_line     holds one direction's messages until they are due
    network        knows the clients, gives each message its fate, and keeps the counts
    rules          which settings hold for which clients and topics, and when
    notices        warnings that are not repeated
    mqtt           cuts an MQTT connection into messages, and keeps it valid when some are lost
    mqtt_acks      keeps acknowledgements in order
    mqtt_packets   reads and writes the few MQTT packets that the relay must understand
    zmtp           cuts a ZeroMQ connection into messages
    udp            relays datagrams, which need no session
"""
