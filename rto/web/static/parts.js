// Elements, numbers and times. Text goes in only as text nodes, so a user's names can never become markup.
"use strict";

const byId = id => document.getElementById(id);
const isKnown = value => value !== null && value !== undefined;
const rounded = value => +value.toPrecision(12);
const sentence = text => text && text[0].toUpperCase() + text.slice(1);

/** An element, as in h("p.quiet", {title: "..."}, "text", child). What is false, null or empty is left out. */
function h(selector, ...parts) {
  const [tag, ...classes] = selector.split(".");
  const element = document.createElement(tag);
  if (classes.length) element.className = classes.join(" ");
  for (const part of parts.flat(Infinity).filter(each => each || each === 0)) {
    if (part.constructor !== Object) element.append(part);
    else for (const [name, value] of Object.entries(part)) if (isKnown(value)) element.setAttribute(name, value);
  }
  return element;
}

/** Make an element's content like this. What stays the same is left alone, and keeps the keyboard's focus. */
function show(target, ...content) {
  const fresh = [...h("div", content).childNodes];
  fresh.forEach((node, index) => {
    const old = target.childNodes[index];
    if (!old) return target.append(node);
    if (old.isEqualNode(node)) return;
    // A button that now does something else must not inherit a click or the focus.
    const does = element => JSON.stringify([element.nodeName, element.dataset]);
    if (node.nodeType === Node.TEXT_NODE || does(old) !== does(node)) return old.replaceWith(node);
    for (const name of old.getAttributeNames()) if (!node.hasAttribute(name)) old.removeAttribute(name);
    for (const { name, value } of node.attributes) old.setAttribute(name, value);
    show(old, [...node.childNodes]);
  });
  while (target.childNodes.length > fresh.length) target.lastChild.remove();
}

/** A heading that starts with # is that of numbers. Columns that are empty throughout are left out. */
function table(headings, rows, otherwise = "None.") {
  if (!rows.length) return h("p.quiet", otherwise);
  const kept = [...headings.keys()].filter(index => rows.some(row => row[index]));
  const kind = heading => (heading[0] === "#" ? ".number" : ["Name", "Set point", "Stream", "Unit"].includes(heading) ? ".name" : "");
  const line = (tag, cells) => h("tr", kept.map(i => h(tag + kind(headings[i]), cells[i])));
  const head = line("th", headings.map(heading => heading.replace("#", "")));
  return h("div.scroll", h("table", h("thead", head), h("tbody", rows.map(row => line("td", row)))));
}

function number(value, digits = 5) {
  if (!isKnown(value)) return "";
  const size = Math.abs(value);
  if (size && (size < 1e-4 || size >= 1e12)) return value.toExponential(Math.min(digits, 3) - 1);
  // Narrow spaces group the thousands, since a comma is a decimal sign in much of the world.
  if (size >= 1e4) return (+value.toFixed(size < 10 ** (digits - 1) ? 1 : 0)).toLocaleString("en").replaceAll(",", "\u202f");
  return String(size >= 10 ** digits ? Math.round(value) : +value.toPrecision(digits));
}

const amount = (value, unit, digits) => (isKnown(value) ? `${number(value, digits)} ${unit}`.trim() : "");
const bracketed = unit => unit && ` (${unit})`;
const signed = (value, unit) => (value > 0 ? "+" : "") + amount(value, unit, 4);

/** With no more digits than its standard deviation warrants. */
function withStd(value, std, unit) {
  if (!isKnown(value) || !std) return amount(value, unit, 4);
  const digits = Math.floor(Math.log10(Math.abs(value) || std)) - Math.floor(Math.log10(std)) + 2;
  return `${number(value, Math.min(Math.max(digits, 1), 5))} \u00b1 ${amount(std, unit, 2)}`;
}

/** With enough digits to tell the two apart. */
function fromAndTo(before, after) {
  const digits = [5, 6, 7].find(count => number(before, count) !== number(after, count)) ?? 8;
  return [number(before, digits), number(after, digits)];
}

function duration(seconds) {
  const whole = Math.max(Math.round(seconds), 0);
  const parts = [[whole / 86400, "d"], [(whole / 3600) % 24, "h"], [(whole / 60) % 60, "min"], [whole % 60, "s"]];
  const first = parts.findIndex(([count]) => count >= 1);
  if (first < 0) return "0 s";
  return parts.slice(first, first + 2).filter(([count]) => count >= 1).map(([count, unit]) => `${Math.floor(count)} ${unit}`).join(" ");
}

/** A real plant's times are dates, in the browser's zone unless `inUtc`. A simulator's count from its start. */
class PlantTime {
  constructor(clock, inUtc = false) {
    this.isDate = clock === "date";
    this.inUtc = inUtc;
  }

  shown(time) {
    if (this.isDate) return new Date((time - this.offset(time)) * 1000).toISOString().slice(0, 19).replace("T", " ");
    const two = value => String(Math.floor(value)).padStart(2, "0");
    return `${Math.floor(time / 3600)}:${two((time / 60) % 60)}:${two(time % 60)}`;
  }

  offset(time) {
    return this.inUtc ? 0 : 60 * new Date(time * 1000).getTimezoneOffset();
  }

  /** How a chart that spans those seconds places a time, and back. */
  axis(span) {
    if (this.isDate) {
      const back = text => Date.parse(`${text.replace(" ", "T")}${text.length > 10 ? "" : "T00:00"}Z`) / 1000;
      return { suffix: "", place: time => this.shown(time), timeAt: text => back(text) + this.offset(back(text)) };
    }
    const [size, suffix] = span > 5 * 86400 ? [86400, " d"] : span > 3600 ? [3600, " h"] : [60, " min"];
    return { suffix, place: time => time / size, timeAt: place => place * size };
  }
}
