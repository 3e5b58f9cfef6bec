// Keeps the page in step with the daemon: each event says that there is a new frame to fetch.
import { drawChart } from "./chart.js";
import { duration, number, place } from "./format.js";
import { MapView, RAMPS } from "./map.js";
import { drawEvents, drawNodes, drawTiles } from "./panels.js";

const FORECAST_STEPS = 20;
const SILENCE_MS = 10000; // the daemon speaks every three seconds
const byId = (id) => document.getElementById(id);
const slider = byId("slider");

const view = { frame: null, cursor: null, chosen: null, history: null, pastStep: null, ahead: 0, quantity: null };
const link = { source: null, open: false, heardAt: 0, step: null, steppedAt: 0, problems: [] };
const maps = new Map();

function layersOf({ scale, units, limit, values, errors }) {
  const inUnits = units ? ` (${units})` : "";
  const field = { ramp: RAMPS.field, low: scale.low, high: scale.high };
  const layers = { mean: { ...field, title: `Estimate${inUnits}` } };
  if (errors.some((each) => each[2] !== null)) layers.truth = { ...field, title: `True field${inUnits}` };
  layers.std = { ramp: RAMPS.doubt, low: 0, high: scale.std, title: `Uncertainty, one σ${inUnits}` };
  const percent = (chance) => `${100 * chance}%`;
  if (values.chance) layers.chance = { ramp: RAMPS.chance, low: 0, high: 1, title: `Chance of over ${limit} ${units}`, label: percent };
  return layers;
}

function drawMaps() {
  const layers = layersOf(view.frame);
  if (Object.keys(layers).join() !== [...maps.keys()].join()) {
    maps.clear();
    for (const [name, { ramp }] of Object.entries(layers)) maps.set(name, new MapView(name, ramp, point));
    byId("maps").replaceChildren(...[...maps.values()].map((each) => each.figure));
  }
  const shown = Object.fromEntries([...byId("overlays").elements].map((box) => [box.name, box.checked]));
  for (const [name, map] of maps) map.draw(view.frame, layers[name], { cursor: view.cursor, shown });
  if (view.cursor) byId("readout").textContent = describe(view.cursor);
}

function valueAt([col, row], layer) {
  const { grid, values } = view.frame;
  return values[layer]?.[(row / grid.stride) * Math.ceil(grid.cols / grid.stride) + col / grid.stride];
}

function describe(cursor) {
  const { grid, units, limit } = view.frame;
  const pixel = `Pixel ${cursor[1] * grid.cols + cursor[0]}`;
  if (view.frame.summary?.mean === null) return "There is no estimate before the first reading";
  if (!Number.isFinite(valueAt(cursor, "mean"))) return `${pixel} is outside the area`;
  const spell = (layer) => number(valueAt(cursor, layer), valueAt(cursor, "std") / 10);
  const parts = [`${pixel}: ${spell("mean")} ${units}`, `90% between ${spell("low")} and ${spell("high")}`];
  if (view.frame.values.chance) parts.push(`${Math.round(100 * valueAt(cursor, "chance"))}% chance of over ${limit}`);
  if (view.frame.values.truth) parts.push(`truly ${spell("truth")}`);
  return parts.join(" · ");
}

function point(cursor, how) {
  if (how === "point" && `${cursor}` === `${view.cursor}`) return;
  view.cursor = cursor;
  drawMaps();
  if (how !== "point") byId("spoken").textContent = describe(cursor);
  if (how === "choose" && Number.isFinite(valueAt(cursor, "mean"))) {
    view.chosen = cursor[1] * view.frame.grid.cols + cursor[0];
    refresh();
  }
}

function drawTime() {
  const { errors, step, time, step_seconds: seconds, lockstep } = view.frame;
  const latest = errors.at(-1)?.[0] ?? step;
  const offset = view.pastStep === null ? view.ahead : errors.findIndex((each) => each[0] === step) + 1 - errors.length;
  Object.assign(slider, { min: Math.min(1 - errors.length, 0), max: FORECAST_STEPS });
  if (!again) slider.value = offset;
  const moment = lockstep ? `step ${step}` : new Date(time * 1000).toLocaleString();
  const gap = duration(Math.abs(step - latest) * seconds);
  const relative = view.ahead ? `Forecast, ${gap} ahead` : view.pastStep === null ? "Now" : `${gap} ago`;
  byId("when").textContent = `${relative} · ${moment}`;
  slider.setAttribute("aria-valuetext", relative);
  byId("live").disabled = !view.ahead && view.pastStep === null;
}

function drawCharts() {
  const { errors, step, step_seconds: stepSeconds, units } = view.frame;
  const column = (rows, key) => rows.map((row) => row[key]);
  const lines = [{ label: `Claimed RMSE ${units}`, values: column(errors, 1) }, { label: "Real RMSE", values: column(errors, 2) }];
  drawChart(byId("errors"), { steps: column(errors, 0), stepSeconds, lines, marked: step, fromZero: true });
  if (!view.history) return;
  const { pixel, steps } = view.history;
  byId("history-title").textContent = `History of pixel ${pixel} (${place(view.history)})`;
  drawChart(byId("history"), {
    steps: column(steps, "step"),
    stepSeconds,
    lines: [{ label: "Estimate and 90% interval", values: column(steps, "mean") }, { label: "Truth", values: column(steps, "truth") }],
    band: [column(steps, "low"), column(steps, "high")],
    marked: step,
  });
}

function drawQuantities({ quantities, quantity }) {
  const choice = byId("quantity");
  choice.hidden = quantities.length < 2;
  if (`${[...choice.options].map((each) => each.value)}` === `${quantities.map((each) => each.name)}`) return;
  choice.replaceChildren(...quantities.map(({ name, label }) => new Option(label, name, false, name === quantity)));
}

function draw() {
  if (!view.frame) return;
  byId("name").textContent = view.frame.name;
  document.title = `${view.frame.name} · fieldfleet`;
  document.body.dataset.step = view.frame.step;
  for (const part of [drawQuantities, drawTiles, drawMaps, drawTime, drawCharts, drawEvents, drawNodes]) part(view.frame);
}

async function get(path) {
  const chosen = view.quantity === null ? "" : `&quantity=${encodeURIComponent(view.quantity)}`;
  const response = await fetch(`api/v1/${path}${chosen}`, { signal: AbortSignal.timeout(60000) });
  return response.ok ? response.json() : null;
}

async function load() {
  // A step that is about to leave the daemon's memory gives way to the oldest that will stay.
  const kept = view.frame?.errors ?? [];
  if (view.pastStep !== null && kept.length > 50) view.pastStep = Math.max(view.pastStep, kept[5][0]);
  let frame = await get(view.pastStep === null ? `frame?ahead=${view.ahead}` : `frame?step=${view.pastStep}`);
  if (!frame && view.pastStep !== null) [view.pastStep, frame] = [null, await get("frame?ahead=0")];
  if (!frame) return;
  const unpack = (text) => new Float32Array(Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0)).buffer);
  frame.values = Object.fromEntries(Object.entries(frame.layers).map(([name, text]) => [name, unpack(text)]));
  if (view.chosen !== null) view.history = await get(`history?pixel=${view.chosen}`);
  view.frame = frame;
}

// One request at a time: a slow line skips steps, and never queues them.
let loading = false;
let again = false;
async function refresh() {
  again = true;
  if (loading) return;
  loading = true;
  while (again) {
    again = false;
    await load().catch(() => (link.step = null)); // the next event tries again
    draw();
  }
  loading = false;
}

function drawStatus() {
  const now = performance.now();
  const idle = (now - link.steppedAt) / 1000;
  const patience = view.frame?.lockstep ? 5 : Math.max(3 * (view.frame?.step_seconds ?? 0), 5);
  const connected = link.open && now - link.heardAt < SILENCE_MS;
  let [text, level] = ["Live", "good"];
  if (!connected) [text, level] = link.heardAt ? ["Disconnected; trying again", "bad"] : ["Connecting", "warn"];
  else if (link.problems.length) [text, level] = [`Not receiving: ${link.problems[0]}`, "bad"];
  else if (idle > patience) [text, level] = [`Stale: no new step for ${duration(Math.round(idle))}`, "warn"];
  if (byId("status").textContent !== text) byId("status").textContent = text;
  byId("status").dataset.level = level;
  document.body.classList.toggle("outdated", level !== "good");
}

function connect() {
  link.source?.close();
  link.source = new EventSource("api/v1/events");
  link.source.onmessage = ({ data }) => {
    const { step, problems } = JSON.parse(data);
    if (!link.open) view.pastStep = null; // a restarted daemon has no recent steps
    if (step !== link.step || !link.open) {
      Object.assign(link, { step, steppedAt: performance.now() });
      refresh();
    }
    Object.assign(link, { open: true, heardAt: performance.now(), problems });
    drawStatus();
  };
  link.source.onerror = () => {
    link.open = false;
    drawStatus();
  };
}

slider.addEventListener("input", () => {
  const offset = Number(slider.value);
  Object.assign(view, { ahead: Math.max(offset, 0), pastStep: offset < 0 ? view.frame.errors.at(offset - 1)[0] : null });
  refresh();
});
byId("live").addEventListener("click", () => {
  Object.assign(view, { ahead: 0, pastStep: null });
  refresh();
});
byId("quantity").addEventListener("change", ({ target }) => {
  view.quantity = target.value;
  refresh();
});
byId("overlays").addEventListener("change", draw);
addEventListener("resize", draw);
setInterval(drawStatus, 1000);
// A browser gives up for good after an HTTP error, and never notices a line that has gone dead.
setInterval(() => performance.now() - link.heardAt > SILENCE_MS && connect(), SILENCE_MS);
connect();
