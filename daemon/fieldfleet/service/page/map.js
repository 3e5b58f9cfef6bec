// One layer of the field on a canvas, with its legend and what lies on top of it.
import { element, number, roundBelow } from "./format.js";
import { drawOverlays } from "./overlays.js";

// Viridis, magma and cividis: each rises steadily in lightness, so it reads without colour vision.
export const RAMPS = {
  field: ["#440154", "#472d7b", "#3b528b", "#2c728e", "#21918c", "#28ae80", "#5ec962", "#addc30", "#fde725"],
  doubt: ["#000004", "#1d1147", "#51127c", "#832681", "#b73779", "#e75263", "#fc8961", "#fec488", "#fcfdbf"],
  chance: ["#00224e", "#434e6c", "#7d7c78", "#bcae6c", "#fee838"],
};
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

export class MapView {
  constructor(layer, ramp, onPoint) {
    this.layer = layer;
    this.figure = document.getElementById("map").content.firstElementChild.cloneNode(true);
    this.canvas = this.figure.querySelector(".field");
    this.canvas.id = `map-${layer}`;
    this.raster = document.createElement("canvas");
    const legend = this.figure.querySelector(".legend canvas").getContext("2d");
    const gradient = legend.createLinearGradient(0, 0, 256, 0);
    ramp.forEach((colour, index) => gradient.addColorStop(index / (ramp.length - 1), colour));
    legend.fillStyle = gradient;
    legend.fillRect(0, 0, 256, 1);
    this.colours = new Uint32Array(legend.getImageData(0, 0, 256, 1).data.buffer);
    this.canvas.addEventListener("pointermove", (event) => onPoint(this.under(event), "point"));
    this.canvas.addEventListener("click", (event) => onPoint(this.under(event), "choose"));
    this.canvas.addEventListener("keydown", (event) => {
      const choosing = event.key === "Enter" || event.key === " ";
      if (!choosing && !(event.key in ARROWS)) return;
      event.preventDefault();
      const { rows, cols, stride } = this.grid;
      const from = this.cursor ?? [cols >> 1, rows >> 1];
      const pace = stride * (event.shiftKey ? 5 : 1);
      const move = ARROWS[event.key] ?? [0, 0];
      onPoint(this.within(from[0] + move[0] * pace, from[1] + move[1] * pace), choosing ? "choose" : "key");
    });
  }

  within(col, row) {
    const { rows, cols, stride } = this.grid;
    const snap = (index, count) => Math.floor(Math.min(Math.max(index, 0), count - 1) / stride) * stride;
    return [snap(col, cols), snap(row, rows)];
  }

  under(event) {
    const box = this.canvas.getBoundingClientRect();
    const { rows, cols } = this.grid;
    return this.within(((event.clientX - box.left) / box.width) * cols, ((event.clientY - box.top) / box.height) * rows);
  }

  draw(frame, { title, low, high, label }, { cursor, shown }) {
    const { rows, cols, stride, spacing } = (this.grid = frame.grid);
    this.cursor = cursor;
    this.figure.querySelector("h2").textContent = title;
    this.canvas.setAttribute("aria-label", `${title}. Arrow keys move; Enter shows the history.`);
    const ticks = [0, 0.25, 0.5, 0.75, 1].map((share) => low + share * (high - low));
    const spell = label ?? ((value) => number(value, (high - low) / 15));
    this.figure.querySelector(".ticks").replaceChildren(...ticks.map((each) => element("span", spell(each))));

    const aspect = (rows * spacing[1]) / (cols * spacing[0]);
    const width = Math.min(this.figure.clientWidth, (0.62 * innerHeight) / aspect);
    const height = Math.max(width * aspect, 48);
    Object.assign(this.canvas.style, { width: `${width}px`, height: `${height}px` });
    Object.assign(this.canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
    const context = this.canvas.getContext("2d");
    context.scale(devicePixelRatio, devicePixelRatio);

    const size = { width: Math.ceil(cols / stride), height: Math.ceil(rows / stride) };
    const image = new ImageData(size.width, size.height);
    const pixels = new Uint32Array(image.data.buffer);
    frame.values[this.layer]?.forEach((value, index) => {
      const shade = Math.min(Math.max(Math.round((255 * (value - low)) / (high - low || 1)), 0), 255);
      pixels[index] = Number.isNaN(value) ? 0 : this.colours[shade];
    });
    Object.assign(this.raster, size).getContext("2d").putImageData(image, 0, 0);
    context.imageSmoothingEnabled = false;
    const scale = [width / cols, height / rows];
    context.drawImage(this.raster, 0, 0, size.width * stride * scale[0], size.height * stride * scale[1]);

    if (this.layer !== "truth") drawOverlays(context, frame, scale, shown, this.layer);
    if (cursor) outline(context, cursor[0] * scale[0], cursor[1] * scale[1], stride * scale[0], stride * scale[1]);
    drawScaleBar(context, (cols * spacing[0]) / width, width, height);
  }
}

function outline(context, ...box) {
  for (const [colour, width] of [["#000", 4], ["#fff", 2]]) {
    Object.assign(context, { strokeStyle: colour, lineWidth: width }).strokeRect(...box);
  }
}

function drawScaleBar(context, metresPerDot, width, height) {
  const metres = roundBelow((width / 4) * metresPerDot);
  const length = metres / metresPerDot;
  context.fillStyle = "#ffffffd9";
  context.fillRect(6, height - 30, length + 12, 24);
  Object.assign(context, { fillStyle: "#17202c", font: "11px system-ui, sans-serif", textAlign: "left" });
  context.fillRect(12, height - 12, length, 2);
  context.fillText(metres >= 1000 ? `${metres / 1000} km` : `${metres} m`, 12, height - 17);
}
