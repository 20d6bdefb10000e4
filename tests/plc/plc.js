// An OPC UA server that behaves like a fussy PLC. tests/helpers/fussy_plc.py drives it.
// Standard input carries one JSON object a line: the settings, then commands. Each gets one line in answer.
"use strict";

const reply = (answer) => process.stdout.write(JSON.stringify(answer) + "\n");
console.log = console.info = console.warn = console.error; // node-opcua logs to standard output

const path = require("node:path");
const readline = require("node:readline");

// On Node 20, importing node-opcua makes a 4096-bit key, which takes seconds, only to print a warning.
const secureChannel = path.dirname(require.resolve("node-opcua-secure-channel"));
require(path.join(secureChannel, "verify_pcks1.js")).testRSAPKCS1V15_EncryptDecrypt = () => {};

const opcua = require("node-opcua");
const { addNodes } = require("./nodes");
const { makeTags } = require("./tags");
const { interceptWrites } = require("./writes");

const { DataValue, MessageSecurityMode, SecurityPolicy, ServiceFault, StatusCodes } = opcua;
const NAMESPACE_ARRAY = "i=2255";
const READ_AND_WRITE_LIMITS = ["i=11705", "i=11707"];
const POLICIES = {
  none: SecurityPolicy.None,
  Basic256Sha256: SecurityPolicy.Basic256Sha256,
  Aes128Sha256RsaOaep: SecurityPolicy.Aes128_Sha256_RsaOaep,
  Aes256Sha256RsaPss: SecurityPolicy.Aes256_Sha256_RsaPss,
};

// JSON has no NaN or infinity, so they come as { number: "NaN" }.
const parse = (line) => JSON.parse(line, (_, value) => (value?.number ? Number(value.number) : value));

function makeServer(settings) {
  const certificates = (name) =>
    new opcua.OPCUACertificateManager({
      rootFolder: path.join(settings.folder, name),
      automaticallyAcceptUnknownCertificate: false,
    });
  const modes = settings.security.map((name) => MessageSecurityMode[name === "none" ? "None" : "SignAndEncrypt"]);
  return new opcua.OPCUAServer({
    host: "127.0.0.1",
    hostname: "localhost", // only advertised; not the name that clients use, as behind NAT
    port: settings.port,
    registerServerMethod: opcua.RegisterServerMethod.HIDDEN,
    serverInfo: { applicationUri: "urn:fussy:server", applicationName: { text: "Fussy PLC" } },
    serverCertificateManager: certificates("pki"),
    userCertificateManager: certificates("user-pki"),
    securityPolicies: settings.security.map((name) => POLICIES[name]),
    securityModes: [...new Set(modes)],
    defaultSecureTokenLifetime: 1000 * settings.channel_lifetime,
    allowAnonymous: !settings.login,
    userManager: {
      isValidUser: (user, password) => user === settings.login?.[0] && password === settings.login[1],
    },
    serverCapabilities: {
      maxSessions: settings.max_sessions,
      maxBrowseContinuationPoints: 2,
      operationLimits: {
        maxNodesPerRead: settings.max_read,
        maxNodesPerWrite: settings.max_write,
        maxNodesPerBrowse: 10,
      },
    },
  });
}

// Counts requests, answers the services in `faults` with a fault, and cuts answers short as a PLC does.
function interceptRequests(server, settings, logAttempts) {
  const seen = { requests: [], faults: {} };
  const ordinary = server.on_request.bind(server);
  server.on_request = (message, channel) => {
    const { request } = message;
    const service = request.schema.name.replace(/Request$/, "");
    const items = request.nodesToRead ?? request.nodesToWrite ?? request.nodesToBrowse ?? [];
    seen.requests.push({ service, size: items.length, token: message.securityHeader?.tokenId ?? null });
    if (seen.requests.length > 20000) seen.requests.splice(0, 10000);
    if (service === "Write") logAttempts(items);
    if (service === "Browse") request.requestedMaxReferencesPerNode = 8;
    if (service === "CreateSession") {
      seen.sessionTimeoutAsked = request.requestedSessionTimeout / 1000;
      request.requestedSessionTimeout = 1000 * Math.min(seen.sessionTimeoutAsked, settings.session_timeout);
    }
    const fault = seen.faults[service];
    if (!fault) return ordinary(message, channel);
    if (fault === "silence") return;
    const responseHeader = { serviceResult: StatusCodes[fault] };
    channel.send_response("MSG", new ServiceFault({ responseHeader }), message);
  };
  return seen;
}

function runWatchdog(tags, settings) {
  const [enable, heartbeat] = [tags.get("RTO.ENABLE"), tags.get("RTO.HEARTBEAT")];
  const watchdog = { armedAt: Date.now() };
  setInterval(() => {
    const quiet = Date.now() - Math.max(heartbeat.changedAt, enable.changedAt, watchdog.armedAt);
    if (settings.watchdog && quiet > 1000 * settings.watchdog) enable.store(false);
  }, 20);
  return watchdog;
}

// Returns the commands.
async function start(settings) {
  opcua.OPCUAServer.MIN_SESSION_TIMEOUT = 1000;
  const server = makeServer(settings);
  await server.initialize();
  const { addressSpace } = server.engine;
  const show = (nodeId, value) => (addressSpace.findNode(nodeId).readValue = () => new DataValue({ value }));

  const decoys = settings.shifted
    ? addNodes(addressSpace, settings.decoy_namespace, "OtherUnit", makeTags(settings))
    : [];
  const tags = makeTags(settings);
  const byNodeId = new Map([...decoys, ...addNodes(addressSpace, settings.namespace, "Plant", tags)]);
  const tag = (name) => {
    if (!tags.has(name)) throw new Error(`there is no tag ${name}`);
    return tags.get(name);
  };
  const set = ({ name, value }) => (tag(name).live ? void (tag(name).shown = { value }) : tag(name).store(value));
  for (const [name, value] of Object.entries(settings.values)) set({ name, value });
  if (settings.hide_limits) for (const nodeId of READ_AND_WRITE_LIMITS) show(nodeId, { dataType: "UInt32", value: 0 });

  const seen = interceptRequests(server, settings, interceptWrites(server.engine, byNodeId, settings));
  await server.start();
  const watchdog = runWatchdog(tags, settings);

  return {
    set,
    get: ({ name }) => String(Number(tag(name).live ? tag(name).current() : tag(name).value)),
    change: ({ name, fields }) => void Object.assign(tag(name), fields),
    letWritesGo: ({ name }) => tag(name).held.splice(0).forEach((resolve) => resolve()),
    stick: ({ name }) => void (tag(name).shown = { value: tag(name).current() }),
    configure({ changes }) {
      if ("watchdog" in changes) watchdog.armedAt = Date.now();
      Object.assign(settings, changes);
    },
    reset({ changes }) {
      for (const [name, fresh] of makeTags(settings)) tag(name).reset(fresh.value);
      for (const [name, value] of Object.entries(settings.values)) set({ name, value });
      Object.assign(settings, changes);
      Object.assign(seen, { requests: [], faults: {} });
      delete addressSpace.findNode(NAMESPACE_ARRAY).readValue;
    },
    fault: ({ service, status }) => void (seen.faults[service] = status),
    requests: () => seen.requests.splice(0),
    sessionTimeoutAsked: () => seen.sessionTimeoutAsked,
    sessions: () => server.currentSessionCount,
    connections: () => server.currentChannelCount,
    certificate: () => server.getCertificate().toString("base64"),
    trust: ({ der }) => server.serverCertificateManager.trustCertificate(Buffer.from(der, "base64")),
    renumber() {
      const uris = addressSpace.getNamespaceArray().map((namespace) => namespace.namespaceUri);
      uris.splice(2, 0, "urn:fussy:newcomer");
      show(NAMESPACE_ARRAY, { dataType: "String", arrayType: opcua.VariantArrayType.Array, value: uris });
    },
  };
}

async function main() {
  const lines = readline.createInterface({ input: process.stdin });
  lines.on("close", () => process.exit(0)); // so that it never outlives its driver
  let commands;
  for await (const line of lines) {
    try {
      const message = parse(line);
      if (commands) reply({ result: (await commands[message.command](message)) ?? null });
      else {
        commands = await start(message);
        reply({ result: null });
      }
    } catch (error) {
      reply({ error: error.stack });
    }
  }
}

main();
