// A line to the hub over ZeroMQ or MQTT: send(message), close(), and a callback for each message.
// It connects again by itself, and `trouble` is the last thing that went wrong since the hub was heard.
import { randomBytes } from "node:crypto";
import { readFileSync } from "node:fs";
import { createSecureContext } from "node:tls";
import { decode, encode } from "@msgpack/msgpack";
import { readKeys } from "./keys.js";

// The hub knows the agent by this name, also after a dropped connection.
const name = randomBytes(8).toString("hex");

export async function openLink(address, keys, onMessage) {
  const link = { trouble: "" };
  function onTrouble(trouble) {
    link.trouble = trouble;
  }
  function onFrame(frame) {
    link.trouble = "";
    onMessage(decode(frame));
  }
  const open = address.startsWith("mqtt") ? openMqtt : openZeroMq;
  const { send, close } = await open(address, keys, onFrame, onTrouble);
  link.send = (message) => send(Buffer.from(encode(message)));
  link.close = close;
  return link;
}

async function openZeroMq(address, keys, onFrame, onTrouble) {
  const { Dealer } = await import("zeromq");
  const options = { routingId: name, ipv6: address.includes("["), reconnectMaxInterval: 1000 };
  const socket = new Dealer({ linger: 500, sendHighWaterMark: 0, ...options, ...(keys && readKeys(keys)) });
  const mismatch = keys ? "It has no keys, or others. Check --keys." : "If it has keys, give --keys.";
  let joined = false;
  onTrouble("Nothing accepts a connection there.");
  socket.events.on("handshake", () => {
    joined = true;
    onTrouble("");
  });
  socket.events.on("disconnect", () => {
    if (joined) onTrouble("It closed the connection.");
  });
  socket.events.on("handshake:error:auth", () => onTrouble("It refused this key. Put the .key file in its folder."));
  for (const kind of ["protocol", "other"]) {
    socket.events.on(`handshake:error:${kind}`, () => onTrouble(`The handshake failed. ${mismatch}`));
  }
  socket.connect(address);
  async function listen() {
    for await (const [frame] of socket) onFrame(frame);
  }
  listen();
  let sending = Promise.resolve(); // The socket takes one send at a time.
  return {
    send(frame) {
      sending = sending.then(() => socket.send(frame));
    },
    close: () => sending.then(() => socket.close()),
  };
}

function tlsFiles({ H2COORD_MQTT_CA_FILE: ca, H2COORD_MQTT_CERT_FILE: cert, H2COORD_MQTT_KEY_FILE: key }) {
  try {
    const read = (file) => (file ? readFileSync(file) : undefined);
    const files = { ca: read(ca), cert: read(cert), key: read(cert && (key || cert)) };
    createSecureContext(files);
    return files;
  } catch ({ message }) {
    throw new Error(`Cannot load the TLS files (${message}). Check H2COORD_MQTT_CA_FILE, _CERT_FILE and _KEY_FILE.`);
  }
}

async function openMqtt(address, keys, onFrame, onTrouble) {
  if (keys) throw new Error("--keys: keys encrypt only ZeroMQ. Leave them out, and use an mqtts:// broker.");
  const { connect } = await import("mqtt");
  const url = new URL(address);
  const topic = url.pathname.slice(1);
  const secure = url.protocol === "mqtts:";
  const client = connect({
    protocol: secure ? "mqtts" : "mqtt",
    host: url.hostname.replace(/[[\]]/g, ""),
    port: Number(url.port) || (secure ? 8883 : 1883),
    username: process.env.H2COORD_MQTT_USERNAME,
    password: process.env.H2COORD_MQTT_PASSWORD,
    ...(secure && tlsFiles(process.env)),
    reconnectPeriod: 0,
    resubscribe: false,
    queueQoSZero: false,
  });
  let pause_ms = 100;
  const blame = (why) => onTrouble(`The MQTT broker cannot be used (${why}). Check it, and H2COORD_MQTT_*.`);
  client.on("error", ({ code, message }) => {
    blame(message || code);
    if (code === 4 || code === 5) pause_ms = Math.max(2000, 2 * pause_ms); // A refused login will be refused again.
  });
  client.on("close", () => {
    if (!client.disconnecting) setTimeout(() => client.reconnect(), pause_ms);
  });
  client.on("connect", () => {
    pause_ms = 100;
    onTrouble("");
    client.stream.setNoDelay(true);
    client.subscribe(`${topic}/peer/${name}`, (error) => {
      if (error) blame(error.message);
    });
  });
  client.on("message", (_, frame) => onFrame(frame));
  return {
    send: (frame) => client.publish(`${topic}/hub/${name}`, frame, () => {}),
    close: () => client.endAsync(),
  };
}
