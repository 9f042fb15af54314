"use strict";
// Names come from users, so they reach the page only as text nodes and never as markup.
const data = JSON.parse(document.getElementById("data").textContent);
const count = data.labels.length;
const INTERVAL95 = 1.96;
const FIRST_ROWS = 60;
const MORE_ROWS = 1000;
const byId = (id) => document.getElementById(id);
const byName = (entries) => new Map(entries.map((entry) => [entry.name, entry]));
const at = (series, index = period) => (Array.isArray(series) ? series[index] : series) ?? null;
const all = (series) => data.labels.map((_, index) => at(series, index));
const variables = byName(data.variables);
const balances = byName(data.balances);
const leaks = byName(data.leaks);
const shownRows = new Map();
const lastSolved = all(data.periods.status).lastIndexOf("converged");
let period = lastSolved < 0 ? count - 1 : lastSolved;

function element(tag, attributes = {}, ...children) {
  const drawn = ["svg", "path", "text"].includes(tag);
  const made = drawn ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

// To the second digit of the standard deviation, as in the terminal.
function figure(value, sigma) {
  if (value === null) return "–";
  if (!sigma || sigma < 1e-9 * Math.abs(value)) return String(Number(value.toPrecision(6)));
  const place = Math.floor(Math.log10(sigma)) - 1;
  if (place >= -7 && place <= 3 && Math.abs(value) < 1e10) {
    const digits = Math.max(-place, 0);
    return (Number(value.toFixed(digits)) + 0).toFixed(digits);
  }
  return value.toExponential(Math.max(value ? Math.floor(Math.log10(Math.abs(value))) - place : 0, 0));
}

const halfWidth = (sigma) => (sigma ? figure(INTERVAL95 * sigma, sigma) : "");
const percent = (p) => (p === null ? "" : p > 0.99 ? ">99 %" : p < 0.01 ? "<1 %" : `${Math.round(100 * p)} %`);

// A heading that starts with # is that of a column of numbers. Rows are made only as they are shown.
function table(id, headings, entries, cells, kind = () => "") {
  const most = shownRows.get(id) ?? FIRST_ROWS;
  const style = (column) => ({ class: headings[column].startsWith("#") ? "number" : "" });
  const head = element("tr", {}, ...headings.map((text, column) => element("th", style(column), text.replace("#", ""))));
  const rows = entries.slice(0, most).map((entry) =>
    element("tr", { class: kind(entry) }, ...cells(entry).map((cell, column) => element(column ? "td" : "th", style(column), cell ?? ""))));
  byId(id).replaceChildren(entries.length ? element("table", {}, element("thead", {}, head), element("tbody", {}, ...rows)) : "None.");
  if (entries.length > most) {
    const more = element("button", {}, "Show more");
    more.onclick = () => {
      shownRows.set(id, most + MORE_ROWS);
      table(id, headings, entries, cells, kind);
    };
    byId(id).append(element("p", { class: "aside" }, `${most} of ${entries.length} rows. `, more));
  }
}

function matching(entries) {
  const wanted = byId("filter").value.trim().toLowerCase();
  return entries.filter((entry) => entry.name.toLowerCase().includes(wanted));
}

function marks(kind, width, path) {
  return element("path", { class: `marks ${kind}`, "stroke-width": width, d: path });
}

function intervals(meter) {
  const [reading, value] = [at(meter.reading), at(meter.reconciled)];
  if (reading === null || value === null || !at(meter.reading_sigma)) return "";
  const [own, left] = [INTERVAL95 * at(meter.reading_sigma), INTERVAL95 * at(meter.sigma)];
  const reach = Math.max(Math.abs(reading - value) + own, left, 2.5 * own);
  const x = (number) => (120 + (114 * (number - value)) / reach).toFixed(1);
  const bar = (kind, middle, half, y) => [
    marks(kind, 1.5, `M${x(middle - half)} ${y}H${x(middle + half)}`), marks(kind, 6, `M${x(middle)} ${y}h0`)];
  return element("svg", { width: 240, height: 18, "aria-hidden": true },
    ...bar(at(meter.suspect) ? "suspect" : "plain", reading, own, 5), ...bar("reconciled", value, left, 13));
}

function meterVerdict(meter) {
  if (at(meter.reading) === null) return "no reading";
  if (at(data.periods.status) !== "converged") return "";
  if (!at(meter.reading_sigma)) return "exact";
  return at(meter.suspect) === null ? "not checked" : at(meter.suspect) ? "SUSPECT" : "";
}

// As for the meters: 5 % over all the balances of a period (Šidák), by a close approximation of the normal quantile.
function balanceLimit() {
  const tested = data.balances.filter((balance) => at(balance.z) !== null).length || 1;
  const t = Math.sqrt(-2 * Math.log((1 - 0.95 ** (1 / tested)) / 2));
  return t - (2.515517 + 0.802853 * t + 0.010328 * t * t) / (1 + 1.432788 * t + 0.189269 * t * t + 0.001308 * t ** 3);
}

function showTables() {
  const rank = (meter) => (at(meter.suspect) ? at(meter.fault_probability) : -1);
  table("meters", ["Meter", "#Reading", "#± 95 %", "#Reconciled", "#± 95 %", "Unit", "", "#z", "#Faulty", ""],
    matching(data.meters).sort((a, b) => rank(b) - rank(a)),
    (meter) => {
      const sigma = Math.min(at(meter.sigma) || Infinity, at(meter.reading_sigma) ?? Infinity);
      const shown = (series) => figure(at(series), Number.isFinite(sigma) ? sigma : null);
      return [meter.name, shown(meter.reading), halfWidth(at(meter.reading_sigma)), shown(meter.reconciled), halfWidth(at(meter.sigma)),
        meter.unit, intervals(meter), at(meter.z)?.toFixed(1), percent(at(meter.fault_probability)), meterVerdict(meter)];
    },
    (meter) => (at(meter.suspect) ? "suspect" : ""));
  const limit = balanceLimit();
  const worst = data.balances.reduce((most, balance) => Math.max(most, at(balance.z) ?? 0), 2 * limit);
  table("balances", ["Balance", "#Before", "#After", "Unit", "#z", `against the limit of ${limit.toFixed(1)}`],
    matching(data.balances).sort((a, b) => (at(b.z) ?? -1) - (at(a.z) ?? -1)),
    (balance) => {
      const [before, after, z] = [balance.before, balance.after, balance.z].map((series) => at(series));
      const sigma = z ? Math.abs(before) / z : null;
      const bar = z === null ? "" : element("svg", { width: 240, height: 14, "aria-hidden": true },
        marks(z > limit ? "suspect" : "plain", 6, `M4 7h${(230 * z) / worst}`), element("path", { class: "cursor", d: `M${4 + (230 * limit) / worst} 0v14` }));
      return [balance.name, figure(before, sigma), figure(sigma || after === null ? after : Number(after.toFixed(6)), sigma), balance.unit, z?.toFixed(1), bar];
    },
    (balance) => (at(balance.z) > limit ? "failing" : ""));
  const words = { redundant: "measured and checked", nonredundant: "measured, not checked", observable: "estimated", unobservable: "not known" };
  table("variables", ["Name", "#Value", "#± 95 %", "Unit", ""], matching(data.variables), (entry) => [
    entry.name, figure(at(entry.value), at(entry.sigma)), halfWidth(at(entry.sigma)), at(entry.unit),
    (words[at(entry.class)] ?? at(entry.class) ?? "") + (at(entry.at_bound) ? ", at a bound" : "")]);
}

function showFlowsheet() {
  const suspects = data.meters.filter((meter) => at(meter.suspect));
  const [streams, nodes] = ["stream", "node"].map((site) => new Set(suspects.map((meter) => meter[site])));
  const statuses = { redundant: "checked", nonredundant: "unchecked", observable: "estimated", fixed: "unchecked" };
  for (const drawn of document.querySelectorAll("#sheet .stream")) {
    const name = JSON.parse(drawn.dataset.name);
    const entry = variables.get(name) ?? {};
    const value = figure(at(entry.value), at(entry.sigma));
    drawn.setAttribute("class", `stream ${streams.has(name) ? "suspect" : (statuses[at(entry.class)] ?? "unknown")}`);
    drawn.querySelector(".value").textContent = value.length > 8 ? at(entry.value).toPrecision(3) : value;
    drawn.querySelector("title").textContent = `${name}: ${value} ± ${halfWidth(at(entry.sigma)) || "–"} ${at(entry.unit) ?? ""}`;
  }
  const limit = balanceLimit();
  for (const drawn of document.querySelectorAll("#sheet .node")) {
    const name = JSON.parse(drawn.dataset.name);
    const suspect = nodes.has(name) || at(leaks.get(name)?.suspect);
    drawn.setAttribute("class", `node ${suspect ? "suspect" : at(balances.get(name)?.z) > limit ? "failing" : ""}`);
  }
}

function setUpZoom() {
  const sheet = byId("sheet");
  const natural = sheet.viewBox.baseVal.width;
  const fitting = () => Math.min((sheet.parentNode.clientWidth - 2) / natural, 1.3);
  let zoom;
  const resize = (to) => (sheet.style.width = `${natural * (zoom = Math.min(Math.max(to, 0.02), 4))}px`);
  byId("zoom-in").onclick = () => resize(zoom * 1.25);
  byId("zoom-out").onclick = () => resize(zoom / 1.25);
  byId("zoom-fit").onclick = () => resize(fitting());
  resize(Math.max(fitting(), 0.75)); // any smaller, and the names could not be read
}

function ticks(low, high, most) {
  const rough = (high - low) / most;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough * 0.999);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, index) => Number(((first + index) * step).toPrecision(12)));
}

// Each layer is one path, however many periods there are.
function chart(id, height, caption, spanned, layers) {
  const svg = byId(id);
  const [left, right, top, bottom] = [70, svg.clientWidth - 15, 22, height - (id === "tests" ? 22 : 6)];
  const known = spanned.filter((value) => value !== null);
  let [low, high] = [Math.min, Math.max].map((end) => known.reduce((a, b) => end(a, b), known[0] ?? 0));
  const margin = Math.max((high - low) / 20, 1e-6 * Math.abs(high)) || 1;
  [low, high] = [low - margin, high + margin];
  const x = (index) => (left + ((right - left) * (index + 0.5)) / count).toFixed(1);
  const y = (value) => (bottom - ((bottom - top) * (value - low)) / (high - low)).toFixed(1);
  const levels = ticks(low, high, height / 30);
  const dates = id === "tests" ? ticks(0, count - 1, Math.min(count - 1, Math.max((right - left) / 150, 1))).filter(Number.isInteger) : [];
  svg.style.height = `${height}px`;
  svg.replaceChildren(
    element("text", { x: left, y: 14 }, caption),
    element("path", { class: "grid", d: levels.map((level) => `M${left} ${y(level)}H${right}`).join("") }),
    ...levels.map((level) => element("text", { x: left - 6, y: Number(y(level)) + 4, "text-anchor": "end" }, String(level))),
    ...dates.map((index) => element("text", { x: x(index), y: height - 5, "text-anchor": right - x(index) < 50 ? "end" : "middle" }, data.labels[index].slice(0, 22))),
    ...layers(x, y, (value) => element("path", { class: "limit", d: `M${left} ${y(value)}H${right}` })),
    element("path", { class: "cursor" }));
  svg.point = () => svg.lastChild.setAttribute("d", `M${x(period)} ${top}V${bottom}`);
  svg.point();
  svg.onclick = (event) => choose(Math.floor((count * (event.clientX - svg.getBoundingClientRect().left - left)) / (right - left)));
}

function dots(values, bad, x, y) {
  const path = (chosen) => values.map((value, index) => (value !== null && Boolean(bad[index]) === chosen ? `M${x(index)} ${y(value)}h0` : "")).join("");
  const width = count > 1000 ? 1.6 : count > 150 ? 3 : 5;
  return [marks("plain", width, path(false)), marks("suspect", width + 1.5, path(true))];
}

// The stretches of periods that have a value, so that no line bridges a gap.
function stretches(values) {
  const found = [];
  values.forEach((value, index) => {
    if (value === null) return;
    if (index && values[index - 1] !== null) found.at(-1).push(index);
    else found.push([index]);
  });
  return found;
}

function showTrends() {
  const entry = [...data.meters, ...data.variables][byId("trend-choice").selectedIndex];
  const [values, sigmas, readings, suspect] = [entry.reconciled ?? entry.value, entry.sigma, entry.reading, entry.suspect].map(all);
  const [lows, highs] = [-1, 1].map((side) => values.map((value, index) => (value === null ? null : value + side * INTERVAL95 * sigmas[index])));
  const unit = at(entry.unit) ? ` (${at(entry.unit)})` : "";
  chart("trend", 240, entry.name + unit, [...lows, ...highs, ...readings], (x, y) => {
    const line = (indices, series) => indices.map((index) => `${x(index)} ${y(series[index])}`).join("L");
    const parts = stretches(values);
    return [
      element("path", { class: "band", d: parts.map((part) => `M${line(part, lows)}L${line([...part].reverse(), highs)}z`).join("") }),
      element("path", { class: "curve", d: parts.map((part) => `M${line(part, values)}${part.length > 1 ? "" : "m-3 0h6"}`).join("") }),
      ...dots(readings, suspect, x, y)];
  });
  const gaps = readings.map((reading, index) => (reading === null || values[index] === null ? null : reading - values[index]));
  const measured = gaps.some((gap) => gap !== null);
  byId("gaps").style.display = measured ? "" : "none";
  if (measured) chart("gaps", 120, `reading minus reconciled value${unit}`, [0, ...gaps], (x, y, level) => [level(0), ...dots(gaps, suspect, x, y)]);
  const ratios = all(data.periods.critical).map((limit, index) => (limit ? Math.min(at(data.periods.statistic, index) / limit, 5) : null));
  chart("tests", 140, "each period's global test over its limit, up to 5; above 1 it fails", [0, 1.2, ...ratios],
    (x, y, level) => [level(1), ...dots(ratios, ratios.map((ratio) => ratio > 1), x, y)]);
}

const inTrouble = (index) => at(data.periods.status, index) !== "converged" || at(data.periods.passed, index) === false || data.faults[index].length > 0;

function choose(index) {
  period = Math.min(Math.max(index, 0), count - 1);
  showTables();
  showFlowsheet();
  if (count === 1) return;
  const { status, passed, statistic, critical, message } = data.periods;
  const test = at(critical) && `(test ${Number(at(statistic).toPrecision(4))}, limit ${Number(at(critical).toPrecision(4))})`;
  byId("period-choice").selectedIndex = period;
  byId("previous").disabled = period === 0;
  byId("next").disabled = period === count - 1;
  byId("period-verdict").className = inTrouble(period) ? "bad" : "";
  byId("period-verdict").textContent = at(status) !== "converged" ? `No answer. ${at(message)}`
    : at(passed) === null ? "Solved, but not checked." : `The readings ${at(passed) ? "agree" : "do NOT agree"} with the balances ${test}.`;
  const suspects = data.faults[period].map(([name, probability, size]) => `Suspect: ${name}, probability ${probability}; ${size}.`);
  byId("period-notes").replaceChildren(...[...suspects, ...data.notes[period]].map((text) => element("li", {}, text)));
  for (const svg of document.querySelectorAll("#trends svg")) svg.point?.();
}

function setUpPeriods() {
  const fill = (id, texts) => texts.forEach((text) => byId(id).append(new Option(text)));
  const troubled = data.labels.map((_, index) => index).filter(inTrouble);
  const often = data.meters.map((meter) => all(meter.suspect).filter(Boolean).length);
  fill("period-choice", data.labels.map((label, index) => label + (inTrouble(index) ? "  ●" : "")));
  fill("trend-choice", [...data.meters.map((meter) => `meter ${meter.name}`), ...data.variables.map((entry) => entry.name)]);
  byId("trend-choice").selectedIndex = often.reduce((best, number, index) => (number > often[best] ? index : best), 0);
  byId("trend-choice").onchange = showTrends;
  byId("period-choice").onchange = (event) => choose(event.target.selectedIndex);
  byId("previous").onclick = () => choose(period - 1);
  byId("next").onclick = () => choose(period + 1);
  byId("next-trouble").disabled = !troubled.length;
  byId("next-trouble").onclick = () => choose(troubled.find((index) => index > period) ?? troubled[0]);
  for (const link of document.querySelectorAll("[data-period]")) link.onclick = () => choose(Number(link.dataset.period));
  window.onresize = showTrends;
  showTrends();
}

if (count > 1) setUpPeriods();
if (byId("sheet")) setUpZoom();
byId("filter").oninput = showTables;
choose(period);
if (byId("omissions")) {
  table("omissions", ["Meter", "From", "To", "#Count", "Why", "What it said", "Where"], data.leftOut, (each) => [
    each.meter ?? "(whole row)", each.first, each.last === each.first ? "" : each.last, String(each.count), each.reason, each.text, each.place]);
}
window.onbeforeprint = () => document.querySelectorAll("details").forEach((each) => (each.open = true));
