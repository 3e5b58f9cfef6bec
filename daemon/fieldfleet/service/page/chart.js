// A line chart over recent steps.
import { duration, number, roundBelow } from "./format.js";

const HEIGHT = 170;
const EARLY = 0.15; // of the steps, in which a line with no band is left out if it does not fit
const MARGIN = { left: 44, right: 8, top: 24, bottom: 20 };

function shape(tag, attributes, text = "") {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.textContent = text;
  return made;
}

// `lines` are { label, values }, and `band` is [lows, highs]. A null is a gap.
export function drawChart(holder, { steps, stepSeconds, lines, band = [], marked, fromZero }) {
  lines = lines.filter((line) => line.values.some((value) => value !== null));
  const settled = (series) => (band.length ? series : series.slice(Math.floor(EARLY * series.length)));
  const values = [...lines.map((line) => line.values), ...band].flatMap(settled).filter((value) => value !== null);
  if (!values.length) return;
  const width = holder.clientWidth;
  const [least, most] = [fromZero ? 0 : Math.min(...values), Math.max(...values)];
  const tick = roundBelow((most - least || 1) / 3);
  const [low, high] = [Math.floor(least / tick) * tick, (Math.floor(most / tick) + 1) * tick];
  const [first, last] = [steps[0], steps.at(-1)];
  const x = (step) => MARGIN.left + ((step - first) / (last - first || 1)) * (width - MARGIN.left - MARGIN.right);
  const y = (value) => MARGIN.top + ((high - value) / (high - low)) * (HEIGHT - MARGIN.top - MARGIN.bottom);
  const points = (series) => series.flatMap((value, index) => (value === null ? [] : [`${x(steps[index])},${y(value)}`]));

  const summary = lines.map((line) => `${line.label} ${number(line.values.at(-1))}`).join(", ");
  const svg = shape("svg", { viewBox: `0 0 ${width} ${HEIGHT}`, role: "img", "aria-label": `Latest: ${summary}` });
  for (let index = 0; index <= Math.round((high - low) / tick); index++) {
    const value = low + index * tick;
    svg.append(shape("line", { class: "grid", x1: MARGIN.left, x2: width, y1: y(value), y2: y(value) }));
    svg.append(shape("text", { x: MARGIN.left - 6, y: y(value) + 4, "text-anchor": "end" }, number(value, tick)));
  }
  if (band.length) {
    svg.append(shape("polygon", { class: "band", points: [...points(band[0]), ...points(band[1]).reverse()].join(" ") }));
  }
  lines.forEach((line, index) => {
    const [style, left] = [index ? "second" : "first", MARGIN.left + 190 * index];
    svg.append(shape("polyline", { class: style, points: points(line.values.map((value) => (value < low || value > high ? null : value))).join(" ") }));
    svg.append(shape("line", { class: style, x1: left, x2: left + 18, y1: 7, y2: 7 }));
    svg.append(shape("text", { x: left + 23, y: 11 }, line.label));
  });
  if (marked >= first && marked < last) {
    svg.append(shape("line", { class: "now", x1: x(marked), x2: x(marked), y1: y(high), y2: y(low) }));
  }
  svg.append(shape("text", { x: MARGIN.left, y: HEIGHT - 4 }, `${duration((last - first) * stepSeconds)} ago`));
  svg.append(shape("text", { x: width - MARGIN.right, y: HEIGHT - 4, "text-anchor": "end" }, "now"));
  holder.replaceChildren(svg);
}
