"""Messages, their encoding, and the transports that carry them.

| file | job |
| --- | --- |
| `messages` | What the hub and the workers say to each other. Read this first |
| `codec` | Turns a message into a frame of bytes and back, and packs the arrays in a message |
| `transport` | What the hub and a worker need of any transport. Read this second |
| `zeromq`, `mqtt`, `inprocess` | The three transports |
| `direct` | A quicker end of a Unix socket, for the workers that the hub starts |
| `connect` | Chooses a worker's transport by its address |
| `keys` | The keys that encrypt ZeroMQ, and the check of whether an address needs encryption |
| `parts` | Splits a frame that is too large for an MQTT broker, and joins the parts again |
| `parcels` | A broadcast inside the hub, on its way from the shim into a grant |
"""
