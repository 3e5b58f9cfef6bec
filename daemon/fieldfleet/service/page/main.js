// Keeps the page in step with the daemon, and its parts with each other.
import { loadBasemapCode } from "./backdrop.js";
import { byId } from "./format.js";
import { get, Link, oneAtATime } from "./link.js";
import { NodeTable } from "./nodes.js";
import { Operator } from "./operator.js";
import { describe, drawErrors, drawEvents, drawHistory, drawTiles, drawTime } from "./panels.js";
import { Plane } from "./plane.js";
import { MapView } from "./view.js";

const FOUND_ZOOM = 2; // levels in from the whole area
const state = { pastStep: null, ahead: 0, pointer: null, chosen: null, node: null };
const views = [];
let plane = null;
let operator = null;

const shown = () => Object.fromEntries([...byId("overlays").elements].map((box) => [box.name, box.checked]));

function queryOf({ quantity }) {
  const when = state.pastStep === null ? { ahead: state.ahead } : { step: state.pastStep };
  return quantity === null ? when : { ...when, quantity };
}

const readOut = oneAtATime(async () => {
  if (!state.pointer?.view.frame) return;
  const { view, point, aloud } = state.pointer;
  const found = await get("readout", { ...queryOf(view), ...plane.query(point) }).catch(() => null);
  if (!found) return;
  byId("readout").textContent = `${plane.name(plane.query(point))}: ${describe(found, view.frame, view.layer)}`;
  if (aloud) byId("spoken").textContent = byId("readout").textContent;
  state.pointer.aloud = false;
  for (const each of views) each.cursor.setLatLngs(found.pixel === null ? [] : plane.outlineOf(found.pixel));
});

function point(view, where, aloud = false) {
  state.pointer = { view, point: where, aloud };
  readOut();
}

async function choose(view, where) {
  if (operator.takesCorner(where)) return;
  point(view, where, true);
  state.chosen = (await get("readout", plane.query(where)).catch(() => null))?.pixel ?? null;
  refresh();
}

function find(spot) {
  const { map, wholeZoom, figure } = views[0];
  map.setView(plane.at(spot), Math.max(map.getZoom(), wholeZoom + FOUND_ZOOM), { animate: false });
  figure.scrollIntoView({ block: "nearest" });
}

function chooseNode(node) {
  state.node = state.node?.name === node.name ? null : node;
  refresh();
}

const table = new NodeTable({
  onFilter: () => refresh(),
  onNode(node) {
    chooseNode(node);
    if (state.node?.at) find(node.at);
  },
});

function addView(layer) {
  const view = new MapView(byId("maps"), plane, layer, { point, choose, node: chooseNode, change: () => refresh() });
  const follow = (other) => other.map.setView(view.map.getCenter(), view.map.getZoom(), { animate: false });
  const isElsewhere = ({ map }) => map.getZoom() !== view.map.getZoom() || map.project(map.getCenter()).distanceTo(map.project(view.map.getCenter())) > 2;
  if (views.length) {
    view.quantity = views[0].quantity;
    view.map.setView(views[0].map.getCenter(), views[0].map.getZoom(), { animate: false });
  }
  view.map.on("moveend", () => views.filter(isElsewhere).forEach(follow));
  views.push(view);
}

// The address keeps the view, as #zoom/latitude/longitude, or #zoom/y/x in plain metres.
function followTheAddress() {
  const [zoom, y, x] = location.hash.slice(1).split("/").map(Number);
  if ([zoom, y, x].every(Number.isFinite)) views[0].map.setView(plane.point([x, y]), zoom, { animate: false });
}

async function begin() {
  const layout = await get("layout");
  await loadBasemapCode(layout.basemap);
  plane = new Plane(layout);
  Object.assign(byId("attribution"), { textContent: layout.basemap.attribution, hidden: !layout.basemap.attribution });
  addView("mean");
  followTheAddress();
  addEventListener("hashchange", followTheAddress);
  views[0].map.on("moveend", ({ target: map }) => {
    const [x, y] = plane.coordinates(map.getCenter()).map((each) => Number(each.toFixed(plane.flat ? 2 : 7)));
    history.replaceState(null, "", `#${map.getZoom()}/${y}/${x}`);
  });
  operator = new Operator(plane, () => views[0]);
}

async function drawPanels(frame, query) {
  const own = { quantity: frame.quantity };
  const past = state.chosen === null ? null : await get("history", { ...own, pixel: state.chosen });
  const nodes = table.filter ? (await get("nodes", { ...own, match: table.filter }))?.nodes : frame.scene?.nodes;
  byId("name").textContent = frame.name;
  document.title = `${frame.name} · fieldfleet`;
  drawTiles(frame);
  drawTime(frame, query, JSON.stringify(query) === JSON.stringify(queryOf(views[0])));
  drawErrors(frame);
  drawHistory(frame, past, plane);
  drawEvents(frame, plane, find);
  table.draw(nodes ?? [], frame.scene?.node_count ?? 0, state.node?.name);
  operator.draw(frame, state.node);
}

async function load() {
  if (!plane) await begin();
  if (shown().beside && views.length === 1) addView("std");
  if (!shown().beside && views.length === 2) views.pop().remove();
  // A step that is about to leave the daemon's memory gives way to the oldest that will stay.
  const kept = views[0].frame?.errors ?? [];
  if (state.pastStep !== null && kept.length > 50) state.pastStep = Math.max(state.pastStep, kept[5][0]);
  const queries = views.map(queryOf);
  const frames = await Promise.all(queries.map((query) => get("frame", { ...query, values: 0 })));
  if (frames.includes(null)) {
    if (state.pastStep !== null) refresh();
    state.pastStep = null;
    return;
  }
  const drawn = views.map((view, index) => view.draw(frames[index], queries[index], { shown: shown(), node: state.node }));
  await Promise.all([...drawn, drawPanels(frames[0], queries[0])]);
  document.body.dataset.step = frames[0].step;
  if (!views.includes(state.pointer?.view)) state.pointer = null;
  readOut();
}

const refresh = oneAtATime(() =>
  load().catch((error) => {
    link.step = null; // the next event tries again
    if (link.open && !(error instanceof DOMException) && !/fetch|load failed/i.test(error.message)) throw error;
  }),
);

const link = new Link(
  (wasDown) => {
    if (wasDown) state.pastStep = null; // a restarted daemon has no recent steps
    refresh();
  },
  () => (views[0]?.frame?.lockstep ? 5 : Math.max(3 * (views[0]?.frame?.step_seconds ?? 0), 5)),
);

byId("slider").addEventListener("input", ({ target }) => {
  const offset = target.valueAsNumber;
  Object.assign(state, { ahead: Math.max(offset, 0), pastStep: offset < 0 ? views[0].frame.errors.at(offset - 1)[0] : null });
  refresh();
});
byId("live").addEventListener("click", () => {
  Object.assign(state, { ahead: 0, pastStep: null });
  refresh();
});
byId("overlays").addEventListener("change", () => refresh());
addEventListener("resize", () => refresh());
