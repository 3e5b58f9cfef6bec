// What stands beside the map: figures, events, charts, the readout and the time.
import { drawChart } from "./chart.js";
import { byId, duration, element, number } from "./format.js";

const FORECAST_STEPS = 20;
const NO_DATE_BEFORE = 365 * 86400; // a simulator's time counts from zero

export function drawTiles({ summary, scene, units, limit, scale, errors, step }) {
  if (!summary) return;
  const real = errors.find((each) => each[0] === step)?.[2] ?? null;
  const trust = summary.provisional ? "a guess; the model is still being learned" : summary.link ? `sharpened by ${summary.link.guide || "value"}` : "as the filter claims";
  const well = scene.node_count - scene.troubled;
  const covered = Math.floor(100 * (1 - scene.empty_cells / scene.cells));
  const tiles = [
    ["Area mean", `${number(summary.mean, (scale.high - scale.low) / 200)} ${units}`, `readings this step: ${summary.readings}`],
    ["Typical error", `± ${number(summary.claimed_rmse)} ${units}`, real === null ? trust : `really ± ${number(real)}`, summary.provisional && "warn"],
    ["Fleet", `${well} of ${scene.node_count} well`, scene.troubled ? `needing attention: ${scene.troubled}` : summary.plan ? `robots at work: ${summary.plan.sensors}` : "none needs attention", scene.troubled ? "bad" : well ? "good" : "warn"],
    ["Coverage", `${covered}%`, `empty cells: ${scene.empty_cells} of ${scene.cells}`],
  ];
  if (summary.mean === null) tiles.splice(0, 2, ["Area mean", "No map yet", "waiting for the first reading", "warn"]);
  if (scene.events.length) {
    const confirmed = scene.events.filter((each) => each.state === "confirmed").length;
    tiles.push(["Events", `${scene.events.length}`, `${confirmed} confirmed`, confirmed ? "bad" : "warn"]);
  }
  if (scene.alarm) {
    const [word, level] = scene.alarm.unconfirmed ? ["Unconfirmed", "warn"] : scene.alarm.now ? ["Exceeded", "bad"] : scene.alarm.forecast ? ["Forecast", "warn"] : ["No alarm", "good"];
    const places = scene.watch.filter((each) => each.alarm).map((each) => each.name).join(", ");
    tiles.push([`Limit of ${limit} ${units}`, word, places ? `at ${places}` : level === "good" ? "anywhere in the area" : "somewhere in the area", level]);
  }
  byId("tiles").replaceChildren(
    ...tiles.map(([name, value, note, level]) => {
      const tile = element("div", "");
      tile.append(element("dt", name), element("dd", value, { class: "value", "data-level": level || "" }), element("dd", note, { class: "note" }));
      return tile;
    }),
  );
}

export function drawEvents({ scene, units }, plane, find) {
  const events = scene?.events ?? [];
  byId("events-card").hidden = !events.length;
  byId("events").replaceChildren(
    ...events.map((event) => {
      const row = element("tr", "");
      const extent = event.radius < 2000 ? `${number(event.radius, 10)} m` : `${number(event.radius / 1000)} km`;
      const where = `${plane.name(event.place)}, within ${extent}`;
      const cells = [`${number(event.peak)} ${units} (${event.kind})`, where, `seen by ${event.nodes.join(", ")}, for ${duration(event.age)}`];
      row.append(element("td", event.state, { "data-level": event.state === "confirmed" ? "bad" : "warn" }), ...cells.map((text) => element("td", text)));
      row.addEventListener("click", () => find(event.at));
      return row;
    }),
  );
}

// What the daemon says of one place.
export function describe(found, { units, limit }, layer) {
  if (found.pixel === null) return "outside the area";
  if (found.mean === null) return "there is no estimate before the first reading";
  const spell = (key) => number(found[key], found.std / 10);
  const parts = [`${spell("mean")} ${units}`.trim(), `90% between ${spell("low")} and ${spell("high")}`];
  if (found.chance !== undefined) parts.push(`${Math.round(100 * found.chance)}% chance of over ${limit}`);
  if (layer === "std") parts.push(`σ ${spell("std")}`);
  if (layer === "lasting") parts.push(`usually ${spell("lasting")}`);
  if (layer === "coverage") parts.push(found.coverage === null ? "no recent reading" : `read ${duration(found.coverage)} ago`);
  if (Number.isFinite(found.truth)) parts.push(`truly ${spell("truth")}`);
  return parts.join(" · ");
}

// `query` is what the frame was asked for with. If the slider has moved on since, it is left there.
export function drawTime({ errors, step, time, step_seconds: seconds, lockstep }, query, isCurrent) {
  const [slider, isPast, latest] = [byId("slider"), "step" in query, errors.at(-1)?.[0] ?? step];
  Object.assign(slider, { min: Math.min(1 - errors.length, 0), max: FORECAST_STEPS });
  if (isCurrent) slider.value = isPast ? errors.findIndex((each) => each[0] === step) + 1 - errors.length : query.ahead;
  const moment = lockstep && time < NO_DATE_BEFORE ? `step ${step}` : new Date(time * 1000).toLocaleString();
  const gap = duration(Math.abs(step - latest) * seconds);
  const relative = query.ahead ? `Forecast, ${gap} ahead` : isPast ? `${gap} ago` : "Now";
  byId("when").textContent = `${relative} · ${moment}`;
  slider.setAttribute("aria-valuetext", relative);
  const caption = isPast ? `The map, these figures and the fleet are as they were ${gap} ago.` : "The map is a forecast. These figures and the fleet are the present ones.";
  Object.assign(byId("moment"), { textContent: caption, hidden: !query.ahead && !isPast });
  byId("live").disabled = !query.ahead && !isPast;
}

const column = (rows, key) => rows.map((row) => row[key]);

export function drawErrors({ errors, step, step_seconds: stepSeconds, units }) {
  const lines = [{ label: `Claimed RMSE ${units}`, values: column(errors, 1) }, { label: "Real RMSE", values: column(errors, 2) }];
  drawChart(byId("errors"), { steps: column(errors, 0), stepSeconds, lines, marked: step, fromZero: true });
}

export function drawHistory({ step, step_seconds: stepSeconds }, past, plane) {
  byId("history-card").hidden = !past;
  if (!past) return;
  byId("history-title").textContent = `History at ${plane.name(past)}`;
  drawChart(byId("history"), {
    steps: column(past.steps, "step"),
    stepSeconds,
    lines: [{ label: "Estimate and 90% interval", values: column(past.steps, "mean") }, { label: "Truth", values: column(past.steps, "truth") }],
    band: [column(past.steps, "low"), column(past.steps, "high")],
    marked: step,
  });
}
