// The console's tiles and tables. Each makes elements from the API's answers, and changes nothing.
"use strict";

const bad = text => h("span.bad", `\u25b2\u00a0${text}`);
const odd = text => h("span.odd", `\u25c6\u00a0${text}`);
const MODES = { "closed-loop": "Closed loop", advisory: "Advisory", off: "Off" };
const PLANTS = { simulator: "Built-in simulator", opcua: "OPC UA", history: "Historian files", custom: "Own connector" };
const GRAVE_ALARMS = ["link", "limit", "heartbeat"];

const isGrave = ({ kind }) => GRAVE_ALARMS.includes(kind);
const asAlarm = (alarm, text) => (isGrave(alarm) ? bad : odd)(text);
const isLive = status => status.service === "running" && !status.replay;

/** The click is heard in actions.js, and `spoken` tells a screen reader which row the button is in. */
const actionButton = (status, text, action, name, spoken) =>
  isLive(status) && h("button", { "data-action": action, "data-name": name, "aria-label": spoken }, text);

const tile = (title, level, value, ...rest) => h(`div.tile${level ? `.is-${level}` : ""}`, h("h2", title), h("p.value", value), rest);

function tiles(status, time) {
  return [modeTile(status), linkTile(status), activityTile(status, time), gainTile(status)];
}

function modeTile(status) {
  const asked = MODES[status.mode], isLower = Boolean(status.mode_reason);
  const buttons = h("div.buttons", actionButton(status, status.paused ? "Resume" : "Pause", status.paused ? "resume" : "pause"),
    actionButton(status, "Change mode", "mode"));
  if (status.paused) return tile("Mode", "odd", odd("Paused"), h("p.quiet", `${asked} goes on when it is resumed.`), buttons);
  if (Object.values(status.setpoints).every(each => each.held === "operator")) {
    return tile("Mode", "odd", odd("All held"), h("p.quiet", `${asked} goes on when a set point is released.`), buttons);
  }
  if (isLower) return tile("Mode", "odd", odd(MODES[status.actual_mode]), h("p", `${asked} is requested, but ${status.mode_reason}.`), buttons);
  const meaning = { "closed-loop": "Set points are written.", advisory: "Only approved moves are written.", off: "The plant is only recorded." };
  return tile(isLive(status) ? "Mode" : "Last mode", "", asked, isLive(status) && h("p.quiet", meaning[status.mode]), buttons);
}

function linkTile({ link, measurements }) {
  const plant = h("p.quiet", PLANTS[link.connector] ?? link.connector);
  if (link.status === "down") return tile("Link to the plant", "bad", bad("Down"), plant);
  const notGood = Object.values(measurements).filter(each => ["bad", "uncertain"].includes(each.quality)).length;
  return tile("Link to the plant", "", link.status === "up" ? "Up" : "Not live", plant,
    notGood > 0 && h("p", odd(`${notGood} bad or uncertain reading${notGood > 1 ? "s" : ""}`)));
}

function activityTile(status, time) {
  const { decision, advice, next_decision: due } = status;
  const last = decision && h("p.quiet", `${time.shown(decision.time)}: ${decision.reason}`);
  if (status.service === "silent") return tile("Optimiser", "bad", bad("Not answering"), last);
  if (!isLive(status)) return tile("Optimiser", "", status.service === "past" || status.replay ? "As recorded" : "Not running", last);
  const isWaiting = advice && !advice.approved, isHolding = decision?.status === "converged" && status.actual_mode !== "off";
  const activity = isWaiting ? "Waiting for the operator" : isHolding ? "No move is worth making" : sentence(status.activity);
  const next = due > status.time && h("p", `The next decision is in ${duration(due - status.time)} or more.`);
  return tile("Optimiser", "", activity, next, !advice && !isHolding && last);
}

function gainTile({ objective, setpoint_changes: changes }) {
  const { gain, unit, value, start } = objective, moves = `${changes} move${changes === 1 ? "" : "s"}`;
  const title = "Gain over the starting point";
  if (!isKnown(value)) return tile(title, "", "Not known yet", h("p.quiet", `It waits for the first ${objective.of}.`));
  if (!isKnown(gain)) return tile("Objective over the plan", "", amount(value, unit), h("p.quiet", `${moves} so far.`));
  const sum = isKnown(objective.total_gain) ? `${signed(+objective.total_gain.toPrecision(3), objective.total_unit)} in all.`
    : isKnown(objective.mean_gain) && `${signed(objective.mean_gain, unit)} on average.`;
  const rise = objective.sense === "maximize" ? value - start : start - value;
  const history = value === start ? `The objective is ${amount(value, unit, 4)}.`
    : `From ${number(start, 4)} to ${amount(value, unit, 4)}${changes ? ` in ${moves}` : ", without any move by the optimiser"}.`;
  return tile(title, "", signed(gain, unit) + (objective.of === "batch" ? " a batch" : ""), sum && h("p", sum),
    h("p.quiet", history, Math.abs(rise - gain) > 0.02 * Math.abs(gain) && " The gain allows for changed prices and disturbances."));
}

function adviceTable(status, { present, setpoints }) {
  const changed = Object.keys(setpoints).filter(name => number(setpoints[name], 7) !== number(present[name], 7));
  return [changed.length > 6 && h("p", `${changed.length} set points change. Scroll to see them all.`), table(["Set point", "#Now", "#Advised", "Unit"],
    changed.map(name => {
      const [now, advised] = fromAndTo(present[name], setpoints[name]);
      return [name, now, h("b", advised), status.setpoints[name].unit];
    }))];
}

function advicePanel(status, time) {
  const advice = isLive(status) && status.advice;
  if (!advice) return null;
  const gain = withStd(advice.predicted_gain, advice.predicted_gain_std, status.objective.unit);
  return h("section.is-asking",
    h("div.values", h("h2", advice.approved ? "Approved move" : "\u25ba Advised move"), adviceTable(status, advice)),
    h("div.reason", h("p", advice.reason), gain && h("p", `Predicted gain: ${gain}.`),
      advice.obstacle && h("p", odd(`It cannot be written now: ${advice.obstacle}.`)),
      h("p.quiet", `Advised at ${time.shown(advice.time)}, in cycle ${advice.cycle}. It expires in ${duration(advice.expires - status.time)}.`)),
    advice.approved ? h("p", "It is written at the next sample, if the plant allows.")
      : h("div.buttons", h("button.primary", { "data-action": "approve" }, "Approve"), actionButton(status, "Reject", "reject")));
}

function alarmPanel({ alarms, service }, time) {
  if (!alarms.length) return null;
  const sorted = [...alarms].sort((a, b) => isGrave(b) - isGrave(a));
  return h(`section.is-${alarms.some(isGrave) ? "bad" : "odd"}`, h("h2", service === "stopped" ? "Alarms still active when the run ended" : "Alarms"),
    sorted.slice(0, 6).map(alarm => h("p", asAlarm(alarm, `${sentence(alarm.kind)}:`), ` ${alarm.message} `,
      h("span.quiet.whole", `Since ${time.shown(alarm.time)}.`))),
    alarms.length > 6 && h("p", `${alarms.length - 6} more are under Events.`));
}

function replayPanel({ replay }, time) {
  if (!replay) return null;
  const verdict = replay.identical ? `${replay.decisions} decisions are as recorded.` : odd("The replay differs from the record.");
  const rows = replay.differences.map(each => [time.shown(each.time), each.recorded, each.replayed]);
  return h("section", h("p", h("b", replay.finished ? "The replay has ended. " : "This is a replay. "), verdict, " The pages show the record."),
    replay.warnings.map(warning => h("p", odd("Warning:"), ` ${warning}`)),
    rows.length > 0 && table(["#Time", "Recorded", "Replayed"], rows));
}

function setpointTable(status) {
  const bound = (name, value, side) => (status.tightened[`${name}.${side}`] ? [number(value), h("div", odd("tightened"))] : number(value));
  return table(["Name", "#Now", "Unit", "#Start", "#Min", "#Max", "State", "#"], Object.entries(status.setpoints).map(([name, each]) => [
    name, isKnown(each.value) ? h("b", number(each.value)) : bad("none"), each.unit, number(each.start),
    bound(name, each.min, "min"), bound(name, each.max, "max"), each.held && odd(each.held === "plant" ? "not in remote" : "held"),
    isLive(status) && h("div.buttons",
      each.held === "operator" ? actionButton(status, "Release", "release", name, `Release ${name}`) : actionButton(status, "Hold", "hold", name, `Hold ${name}`),
      (isKnown(each.min) || isKnown(each.max)) && actionButton(status, "Tighten", "bound", name, `Tighten ${name}`)),
  ]));
}

/** For one such as "level <= 2", which has a number to show and to ask for: that number with and without the operator's order. */
function plainLimit({ expression, tightened_by: by }, ordered) {
  const [, side, text] = /^[^<>=\u2264\u2265]+([<>])=?\s*([-+]?[\d.]+(?:e[-+]?\d+)?)\s*$/i.exec(expression) ?? [];
  const sign = side === ">" ? 1 : -1;
  return side && { sign, now: rounded(+text + sign * by), filed: rounded(+text + sign * (by - ordered)) };
}

function tightenedNote(limit, ordered = 0) {
  if (!limit.tightened_by) return null;
  const plain = plainLimit(limit, ordered);
  const words = plain ? `tightened to ${amount(plain.now, limit.unit, 8)}` : `tightened by ${amount(limit.tightened_by, limit.unit)}`;
  return ordered ? odd(words) : h("span.quiet", words);
}

function limitTable(status, time) {
  const words = { violated: () => bad("violated"), active: () => "at its limit", inactive: () => "clear", unknown: () => "not known" };
  const limits = Object.entries(status.limits).sort(([, a], [, b]) => (b.status === "violated") - (a.status === "violated"));
  const rows = limits.map(([name, each]) => [
    [name, each.expression && h("span.rule", { title: each.expression }, each.expression),
      tightenedNote(each, status.tightened[name])],
    h("span.whole", words[each.status]()), amount(each.margin, each.unit, 3),
    each.multiplier ? [number(each.multiplier, 4), h("span.quiet", ` ${each.multiplier_unit}`)] : isKnown(each.multiplier) && "0",
    each.expression && each.can_tighten && actionButton(status, "Tighten", "tighten", name, `Tighten ${name}`),
  ]);
  return [table(["Name", "Status", "#Margin", "#Shadow price", "#"], rows, "There are none but the set points' bounds."),
    rows.length > 0 && isKnown(status.limits_time) &&
    h("p.quiet", `As at ${time.shown(status.limits_time)}. A shadow price is what easing the limit by one unit would gain, at the point that the last solve aimed for.`)];
}

function moveTable(moves, status, time) {
  const unit = bracketed(status.objective.unit), remarks = [...new Set(moves.flatMap(move => move.remarks))];
  const mark = remark => h("sup", ` ${String.fromCharCode(97 + remarks.indexOf(remark))}`);
  const step = ([name, each]) => h("div.step",
    h("span.name", name), " ", h("span.whole", fromAndTo(each.before, each.proposed).join(" \u2192 "), ` ${status.setpoints[name].unit}`),
    !["confirmed", "sent", "pending"].includes(each.outcome) && [" ", odd(each.outcome)]);
  const rows = moves.map(move => {
    const steps = Object.entries(move.setpoints).filter(([, each]) => each.outcome);
    return [
      String(move.move), time.shown(move.time), [steps.slice(0, 5).map(step), steps.length > 5 && `and ${steps.length - 5} more`],
      h("div.why", move.reason), withStd(move.predicted_gain, move.predicted_gain_std, ""),
      status.objective.of !== "plan" && [withStd(move.realised_gain, move.realised_gain_std, "") || "\u2013", move.remarks.map(mark)],
    ];
  });
  return [table(["#No.", "#Time", "Change", "Why", `#Predicted gain${unit}`, `#Realised gain${unit}`], rows, "Nothing has been written to the plant."),
    remarks.map(remark => h("p.quiet", status.objective.of !== "plan" && mark(remark), ` ${remark}`))];
}

function modelTables(status, search) {
  const found = name => name.toLowerCase().includes(search.toLowerCase());
  const rowsOf = (entries, cells) => Object.entries(entries).filter(([name]) => found(name)).map(([name, each]) => [name, ...cells(each)]);
  const plainly = (word, ...usual) => (usual.includes(word) ? word : odd(word));
  return [
    ["Fitted parameters", ["Name", "#Estimate", "#Standard deviation", "Unit", "Status"],
      rowsOf(status.parameters, each => [number(each.value), number(each.std, 2), each.unit, plainly(each.status, "determined")])],
    ["Readings", ["Name", "#Value", "Unit", "Quality"],
      rowsOf(status.measurements, each => [number(each.value), each.unit, plainly(each.quality, "good", "unknown")])],
    ["Stream prices", ["Stream", "From", "To", "#Price", "Unit"],
      status.prices.filter(each => found(each.name)).map(each => [each.name, each.seller || "top level", each.buyer || "top level", number(each.price, 4), each.unit])],
  ].map(([title, headings, rows]) => rows.length > 0 && h("section", h("h2", title), table(headings, rows)));
}

function eventTable(events, time) {
  const level = { info: kind => kind, warning: kind => asAlarm({ kind }, kind), error: bad };
  return table(["#Time", "Kind", "Message"], events.map(each => [time.shown(each.time), level[each.level](each.kind), each.message]));
}

function actionTable(actions, time) {
  return table(["#Time", "Action", "Outcome", "Note", "From"], actions.map(each =>
    [time.shown(each.time), h("span.whole", each.action), [!each.accepted && [odd("refused"), " "], each.message], each.note, each.origin]));
}

/** For a list that is shown newest first. `oldest` is the number of its last row. */
function pager(list, before, oldest) {
  const button = (text, value) => h("button", { "data-list": list, "data-before": value }, text);
  return (before || oldest > 1) && h("div.buttons", before && button("Newest", ""), oldest > 1 && button("Older", oldest));
}
