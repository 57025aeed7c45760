// A line to the hub over ZeroMQ or MQTT: send(message), close(), and a callback for each message.
import { randomBytes } from "node:crypto";
import { decode, encode } from "@msgpack/msgpack";

export async function openLink(address, onMessage) {
  const open = address.startsWith("mqtt") ? openMqtt : openZeroMq;
  const { send, close } = await open(address, (frame) => onMessage(decode(frame)));
  return { send: (message) => send(Buffer.from(encode(message))), close };
}

async function openZeroMq(address, onFrame) {
  const { Dealer } = await import("zeromq");
  const socket = new Dealer({ linger: 500, sendHighWaterMark: 0 });
  socket.connect(address);
  (async () => {
    for await (const [frame] of socket) onFrame(frame);
  })();
  let sending = Promise.resolve(); // The socket takes one send at a time.
  return {
    send: (frame) => (sending = sending.then(() => socket.send(frame))),
    close: () => sending.then(() => socket.close()),
  };
}

async function openMqtt(address, onFrame) {
  const { connectAsync } = await import("mqtt");
  const url = new URL(address);
  const [topic, name] = [url.pathname.slice(1), randomBytes(8).toString("hex")];
  const client = await connectAsync(`${url.protocol}//${url.host}`, {
    username: process.env.H2COORD_MQTT_USERNAME,
    password: process.env.H2COORD_MQTT_PASSWORD,
    reconnectPeriod: 100,
    queueQoSZero: false,
  });
  client.stream.setNoDelay(true);
  client.on("error", () => {}); // It reconnects, and the hub's silence has its own timeout.
  client.on("message", (_, frame) => onFrame(frame));
  await client.subscribeAsync(`${topic}/peer/${name}`);
  return {
    send: (frame) => client.publish(`${topic}/hub/${name}`, frame, () => {}),
    close: () => client.endAsync(),
  };
}
