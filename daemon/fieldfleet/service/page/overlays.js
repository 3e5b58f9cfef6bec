// Nodes, routes, events, holes and zones. Kinds differ in shape, so that none relies on colour alone.
import { named } from "./backdrop.js";
import { element } from "./format.js";

const GLYPHS = { robot: "▲", incidental: "●", fixed: "■", watch: "◆" };
const MOST_NAMES = 25; // in view at once; with more, a name shows when it is pointed at

export function levelOf(node) {
  if (["faulty", "silent", "stuck", "astray", "offline"].includes(node.state)) return "bad";
  if (node.state === "suspect") return "warn";
  return node.state === "active" ? "good" : "idle";
}

function mark(point, kind, level, more = "") {
  const icon = L.divIcon({ html: element("span", GLYPHS[kind]), className: `mark ${kind} ${level} ${more}`, iconSize: [18, 18] });
  return L.marker(point, { icon, keyboard: false, bubblingMouseEvents: true });
}

const line = (points, className) => L.polyline(points, { className, interactive: false });

function* areas(scene, plane, shown) {
  for (const box of shown.holes ? scene.holes : []) yield L.polygon(plane.corners(box), { className: "hole", interactive: false });
  for (const [index, rings] of shown.no_go ? scene.no_go.entries() : []) {
    const zone = L.polygon(rings.map((ring) => ring.map((each) => plane.at(each))), { className: "zone" });
    yield named(zone, scene.zones[index]?.name, { permanent: shown.names && scene.no_go.length <= MOST_NAMES, direction: "center" });
  }
  for (const event of shown.events ? scene.events : []) {
    yield L.circle(plane.at(event.at), { radius: event.radius, className: `event ${event.state}`, interactive: false });
  }
}

// Says whether a name fits at a point without covering one that was placed before.
function roomForNames(map) {
  const taken = [];
  return (point, name) => {
    const dot = map.project(point);
    const box = L.bounds(dot.subtract([0, 7]), dot.add([14 + 7.5 * Math.min(name.length, 16), 7]));
    return !taken.some((other) => other.overlaps(box)) && taken.push(box) > 0;
  };
}

export function* overlaysOf({ scene, trails, tracks }, plane, map, { shown, node: chosen, onNode }) {
  if (!scene) return;
  yield* areas(scene, plane, shown);
  const [view, fits] = [map.getBounds(), roomForNames(map)];
  const way = (spots) => spots.map((each) => plane.at(each));
  for (const trail of shown.robot ? trails : []) yield line(way(trail), "trail");
  for (const track of shown.incidental && tracks.length <= MOST_NAMES ? tracks : []) yield line(way(track), "trail faint");
  const listed = chosen && !scene.nodes.some(({ name }) => name === chosen.name) ? [...scene.nodes, chosen] : scene.nodes;
  const nodes = listed.filter((each) => each.at && shown[each.kind]);
  const allNamed = shown.names && nodes.filter((each) => view.contains(plane.at(each.at))).length <= MOST_NAMES;
  for (const node of nodes) {
    const isChosen = node.name === chosen?.name;
    if (node.way.length) {
      yield line(way([node.at, ...node.way]), "route");
      yield L.circleMarker(plane.at(node.way.at(-1)), { radius: 3.5, className: "route", interactive: false });
    }
    const marker = mark(plane.at(node.at), node.kind, levelOf(node), isChosen ? "chosen" : "").on("click", () => onNode(node));
    yield named(marker, node.name, { permanent: isChosen || (allNamed && fits(marker.getLatLng(), node.name)), direction: "right", offset: [3, 0] });
  }
  for (const point of shown.watch ? scene.watch : []) {
    const marker = mark(plane.at(point.at), "watch", point.alarm || !point.ok ? "bad" : "good");
    yield named(marker, point.name, { permanent: shown.names, direction: "right", offset: [3, 0] });
  }
}
