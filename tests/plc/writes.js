// What the PLC does with a write, and the log of every attempt.
"use strict";

const fs = require("node:fs");
const { randomUUID } = require("node:crypto");
const opcua = require("node-opcua");
const { plainValue } = require("./tags");

const { DataType, StatusCodes, WriteValue } = opcua;
const VALUE_ALONE = 0x01;

// Once decoded, an absent status looks like Good, so note which fields were really on the wire.
const decode = WriteValue.prototype.decode;
WriteValue.prototype.decode = function (stream) {
  const copy = new opcua.BinaryStream(stream.buffer.subarray(stream.length));
  opcua.decodeNodeId(copy);
  copy.readUInt32();
  copy.readString();
  this.fieldsSent = copy.readUInt8();
  decode.call(this, stream);
};

// Returns the name of the status to answer with.
async function behave(tag, value, apply) {
  const { kind, status, low, high, after } = tag.onWrite;
  const back = tag.onWrite.value ?? tag.value;
  if (kind === "refuse") return status;
  if (kind === "slow") await new Promise((resolve) => tag.later(after, resolve));
  if (kind === "hold") await new Promise((resolve) => tag.held.push(resolve));
  if (kind === "late") tag.later(after, () => apply(value));
  else if (kind === "clamp") apply(Math.min(Math.max(value, low ?? -Infinity), high ?? Infinity));
  else if (kind !== "ignore") apply(value);
  if (kind === "overwrite") tag.later(after, () => tag.store(back));
  return "Good";
}

// Returns the function that must log each request's items before the engine sees them.
function interceptWrites(engine, byNodeId, settings) {
  // Lines with one id describe one attempt. They are written at once, so that a kill loses none.
  const log = (entry) => fs.appendFileSync(settings.log, JSON.stringify(entry) + "\n");
  const ordinaryWrite = engine.write.bind(engine);

  async function answer(context, item, tag, apply) {
    if (settings.value_alone && item.fieldsSent !== VALUE_ALONE) return "BadWriteNotSupported";
    const variant = item.value.value;
    const sent = DataType[variant.dataType];
    const [verdict] = await ordinaryWrite(context, [item]);
    if (!tag || verdict.isNotGood()) return verdict.name;
    return sent === tag.type ? behave(tag, plainValue(variant), apply) : "BadTypeMismatch";
  }

  engine.write = async (context, items) => {
    const results = [];
    for (const item of items) {
      const id = item.attempt;
      const { tag } = byNodeId.get(item.nodeId.toString()) ?? {};
      const status = await answer(context, item, tag, (value) => {
        tag.store(value);
        log({ id, applied: true });
      });
      log({ id, status });
      results.push(StatusCodes[status]);
    }
    return results;
  };

  return function logAttempts(items) {
    for (const item of items) {
      const { tag, uri } = byNodeId.get(item.nodeId.toString()) ?? {};
      const variant = item.value.value;
      item.attempt = randomUUID();
      log({
        id: item.attempt,
        time: Date.now() / 1000,
        tag: tag?.name ?? item.nodeId.toString(),
        namespace: uri ?? null,
        value: String(Number(plainValue(variant))),
        type: DataType[variant.dataType],
      });
    }
  };
}

module.exports = { interceptWrites };
