// An external agent for h2coord, on either clock.  Usage: node agent.js ADDRESS AGENT [--keys DIR_OR_FILE]
//
// options.js      the command line
// link.js         ZeroMQ or MQTT, with the keys of keys.js
// session.js      the protocol: joining, the two clocks, and the goodbye
// setup.js        the hub's set-up as plain arrays, and what this agent can run
// vehicle.js      the order of one tick. Read it first
// plant.js        the plant and its sensor, which disturbance.js drives. Replace `move` to drive a plant of your own
// limits.js       the limits on the input and on the state
// predictor.js    the paper's law, with the reports on events of trigger.js
// price.js        the price law
// baselines.js    the laws to compare against
// algebra.js      vectors and matrices
import { openLink } from "./link.js";
import { readOptions, USAGE } from "./options.js";
import { Session } from "./session.js";

try {
  const options = readOptions();
  const session = new Session(options);
  const link = await openLink(options.address, options.keys, (message) => session.handle(message));
  session.begin(link);
} catch (error) {
  console.error(`${error.message}\n${USAGE}`);
  process.exit(2);
}
