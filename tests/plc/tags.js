// The PLC's memory: a small live process, and tags of every kind that a client must cope with.
"use strict";

const { DataType, DataValue, StatusCodes, Variant, VariantArrayType } = require("node-opcua");

const WORD = 2 ** 32;
const isWide = (type) => type === "Int64" || type === "UInt64";

// node-opcua holds a 64-bit integer as two 32-bit words.
function toWords(value) {
  const bits = BigInt.asUintN(64, BigInt(value));
  return [Number(bits >> 32n), Number(bits & 0xffffffffn)];
}

function plainValue({ dataType, value }) {
  const type = DataType[dataType];
  if (!isWide(type)) return value;
  return (type === "Int64" ? value[0] | 0 : value[0]) * WORD + value[1];
}

class Tag {
  // `type` is what travels on the wire; `declared` is the DataType attribute, where that differs.
  constructor(name, type, value, { access = "r", declared = type, identifier = `s=${name}`, live } = {}) {
    Object.assign(this, { name, type, access, declared, identifier, live });
    this.reset(value);
  }

  reset(value) {
    for (const timer of this.timers ?? []) clearTimeout(timer);
    this.timers = [];
    this.held = []; // each lets one write go on
    this.value = value;
    this.status = "Good";
    this.onWrite = { kind: "accept" };
    this.shown = null; // a value that hides the real one, as a stuck or failed instrument's does
    this.stamp = undefined;
    this.changedAt = Date.now();
  }

  later(seconds, action) {
    this.timers.push(setTimeout(action, 1000 * seconds));
  }

  current() {
    if (this.shown) return this.shown.value;
    return this.live ? this.live() : this.value;
  }

  store(value) {
    if (value !== this.value) this.changedAt = Date.now();
    this.value = this.type === "Float" && typeof value === "number" ? Math.fround(value) : value;
  }

  variant(value) {
    if (value === null) return new Variant({ dataType: "Null" });
    if (typeof value === "string") return new Variant({ dataType: "String", value });
    const arrayType = Array.isArray(value) ? VariantArrayType.Array : VariantArrayType.Scalar;
    if (isWide(this.type)) value = toWords(value);
    if (this.type === "Boolean") value = Boolean(value);
    return new Variant({ dataType: this.type, arrayType, value });
  }

  dataValue() {
    const usual = this.live ? Date.now() : this.changedAt;
    const stamp = this.stamp === undefined ? usual : this.stamp;
    return new DataValue({
      value: this.variant(this.current()),
      statusCode: StatusCodes[this.status],
      sourceTimestamp: stamp === null ? null : new Date(stamp),
    });
  }
}

// A linear congruential generator, through the Box-Muller transform.
function gaussian(seed) {
  let state = seed >>> 0;
  const uniform = () => ((state = (Math.imul(state, 1664525) + 1013904223) >>> 0) + 0.5) / WORD;
  return () => Math.sqrt(-2 * Math.log(uniform())) * Math.cos(2 * Math.PI * uniform());
}

// `settings.noise` is read at each sample, so that it can be changed while the PLC runs.
function makeTags(settings) {
  const normal = gaussian(settings.seed);
  const noisy = (exact) => ({ live: () => exact() + settings.noise * normal() });
  const rw = { access: "rw" };
  const a = new Tag("A.SP", "Float", 0, rw);
  const b = new Tag("B.SP", "Float", 0, rw);
  const numeric = "SByte Byte Int16 UInt16 Int32 UInt32 Int64 UInt64 Float Double".split(" ");
  const tags = [
    a,
    b,
    new Tag("Y1", "Double", 0, noisy(() => 2 * a.value + 0.5 * b.value)),
    new Tag("Y2", "Double", 0, noisy(() => b.value - 0.3 * a.value)),
    new Tag("PRICE", "Double", 1),
    new Tag("A.MODE", "Int16", 4),
    new Tag("B.MODE", "Int16", 4),
    new Tag("RTO.ENABLE", "Boolean", true),
    new Tag("RTO.HEARTBEAT", "Int16", 0, rw),
    new Tag("PLC.COUNTER", "Int16", 0, { live: () => Math.floor(performance.now() / 20) % 32768 }),
    ...numeric.map((type) => new Tag(`Types.${type}`, type, 0, rw)),
    new Tag("Types.Boolean", "Boolean", false, rw),
    new Tag("Types.Duration", "Double", 0, { ...rw, declared: "Duration" }),
    new Tag("Types.Number", "Float", 0, { ...rw, declared: "Number" }),
    new Tag("Types.Integer", "Int16", 0, { ...rw, declared: "Integer" }),
    new Tag("Types.Any", "UInt16", 0, { ...rw, declared: "BaseDataType" }),
    new Tag("Types.Vendor", "UInt16", 0, { ...rw, declared: "COUNTER_WORD" }),
    new Tag("Types.Enumeration", "Int32", 0, { ...rw, declared: "LoopMode" }),
    new Tag("Types.Text", "String", "pump", rw),
    new Tag("Types.Array", "Double", [1, 2, 3], rw),
    new Tag("Odd.WriteOnly", "Float", 0, { access: "w" }),
    new Tag("Odd.Quoted", "Float", 1, { ...rw, identifier: 's="DB1"."Temp;1"' }),
    new Tag("Odd.Scoped", "Float", 2, { identifier: "s=::Prog:unit#2.flow rate" }),
    new Tag("Odd.Accented", "Float", 3, { identifier: "s=K\u00fchler\\T='1'" }),
    new Tag("Odd.Numbered", "Float", 4, { identifier: "i=70000" }),
    new Tag("Odd.Guid", "Float", 5, { identifier: "g=09087E75-8E5E-499B-954F-F2A9603DB28A" }),
    new Tag("Odd.Opaque", "Float", 6, { identifier: "b=AAEC/w==" }),
    new Tag("Odd.\u001b[2J[bold]", "String", "\u001b]0;title\u0007\nsecond line", { identifier: "s=Escapes" }),
  ];
  for (let n = 0; n < settings.bulk; n++) tags.push(new Tag(`Bulk.${n}`, "Float", n, rw));
  return new Map(tags.map((tag) => [tag.name, tag]));
}

module.exports = { makeTags, plainValue };
