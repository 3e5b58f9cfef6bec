// The figures at the top of the page, and the tables of events and nodes.
import { duration, element, number, place } from "./format.js";
import { levelOf } from "./overlays.js";

export function drawTiles({ summary, scene, units, limit, scale, errors, step }) {
  if (!summary) return;
  const real = errors.find((each) => each[0] === step)?.[2] ?? null;
  const trust = summary.provisional ? "a guess; the model is still being learned" : summary.link ? `sharpened by ${summary.link.guide || "value"}` : "as the filter claims";
  const well = scene.node_count - scene.troubled;
  const covered = Math.floor(100 * (1 - scene.empty_cells / scene.cells));
  const tiles = [
    ["Area mean", `${number(summary.mean, (scale.high - scale.low) / 200)} ${units}`, `${summary.readings} readings this step`],
    ["Typical error", `± ${number(summary.claimed_rmse)} ${units}`, real === null ? trust : `really ± ${number(real)}`, summary.provisional && "warn"],
    ["Fleet", `${well} of ${scene.node_count} well`, scene.troubled ? `${scene.troubled} need attention` : `${summary.plan?.sensors ?? 0} robots at work`, scene.troubled ? "bad" : well ? "good" : "warn"],
    ["Coverage", `${covered}%`, `${scene.empty_cells} of ${scene.cells} cells are holes`],
  ];
  if (summary.mean === null) tiles.splice(0, 2, ["Area mean", "No map yet", "waiting for the first reading", "warn"]);
  if (scene.events.length) {
    const confirmed = scene.events.filter((each) => each.state === "confirmed").length;
    tiles.push(["Events", `${scene.events.length}`, `${confirmed} confirmed`, confirmed ? "bad" : "warn"]);
  }
  if (scene.alarm) {
    const [word, level] = scene.alarm.unconfirmed ? ["Unconfirmed", "warn"] : scene.alarm.now ? ["Exceeded", "bad"] : scene.alarm.forecast ? ["Forecast", "warn"] : ["No alarm", "good"];
    const places = scene.watch.filter((each) => each.alarm).map((each) => each.name).join(", ");
    tiles.push([`Limit of ${limit} ${units}`, word, places ? `at ${places}` : "anywhere in the area", level]);
  }
  document.getElementById("tiles").replaceChildren(
    ...tiles.map(([name, value, note, level]) => {
      const tile = element("div", "");
      tile.append(element("dt", name), element("dd", value, { class: "value", "data-level": level || "" }), element("dd", note, { class: "note" }));
      return tile;
    }),
  );
}

export function drawEvents({ scene, units }) {
  const events = scene?.events ?? [];
  document.getElementById("events-card").hidden = !events.length;
  document.getElementById("events").replaceChildren(
    ...events.map((event) => {
      const row = element("tr", "");
      const extent = event.radius < 2000 ? `${number(event.radius, 10)} m` : `${number(event.radius / 1000)} km`;
      const cells = [`${number(event.peak)} ${units} (${event.kind})`, place(event.place), `within ${extent}`, `${duration(event.age)} ago`, event.nodes.join(", ")];
      row.append(element("td", event.state, { "data-level": event.state === "confirmed" ? "bad" : "warn" }), ...cells.map((text) => element("td", text)));
      return row;
    }),
  );
}

export function drawNodes({ scene }) {
  if (!scene) return;
  const rest = scene.node_count > scene.nodes.length ? ` (${scene.nodes.length} of ${scene.node_count})` : "";
  document.getElementById("nodes-title").textContent = `Nodes${rest}`;
  document.getElementById("nodes").replaceChildren(
    ...scene.nodes.map((node) => {
      const row = element("tr", "");
      const detail = node.fault ? `: ${node.fault}` : node.offset ? `, offset ${number(node.offset)}` : "";
      const battery = node.battery === null ? "–" : `${Math.round(100 * node.battery)}%`;
      const cells = [node.name, node.kind, `${duration(node.seen)} ago`, battery];
      row.append(...cells.map((text) => element("td", text)), element("td", node.state + detail, { "data-level": levelOf(node) }));
      return row;
    }),
  );
}
