// One layer of one quantity on a Leaflet map, with its choices above and its legend below.
import { addBackdrop } from "./backdrop.js";
import { duration, element, number, roundBelow } from "./format.js";
import { overlaysOf } from "./overlays.js";
import { FieldTiles } from "./tiles.js";

const EQUATOR = 40075017;
const RULER = 110; // dots, at the most

function titleOf(layer, { units, limit }) {
  const inUnits = units ? ` (${units})` : "";
  return {
    mean: `Estimate${inUnits}`,
    std: `Uncertainty, one σ${inUnits}`,
    chance: `Chance of over ${limit} ${units}`,
    lasting: `Lasting pattern${inUnits}`,
    coverage: "Coverage: time since a reading",
    truth: `True field${inUnits}`,
  }[layer];
}

// Only if they have changed, or an open list would close at every step.
function offer(select, options, chosen) {
  const key = JSON.stringify(options);
  if (select.dataset.key !== key) select.replaceChildren(...options.map(([value, text]) => new Option(text, value)));
  select.dataset.key = key;
  if (select.value !== chosen) select.value = chosen;
}

export class MapView {
  // `on` has point, choose, node and change.
  constructor(holder, plane, layer, on) {
    Object.assign(this, { plane, layer, on, quantity: null, frame: null });
    this.figure = holder.appendChild(document.getElementById("view").content.firstElementChild.cloneNode(true));
    const maxZoom = Math.min(Math.max(Math.ceil(Math.log2(EQUATOR / plane.pixel_metres)), 19), 28);
    const options = { zoomControl: false, attributionControl: false, zoomSnap: 0.25, maxZoom, fadeAnimation: false };
    this.map = L.map(this.part(".field"), options);
    this.fit(); // Leaflet draws nothing on a map that has no view
    const hasBase = addBackdrop(this.map, plane);
    this.tiles = new FieldTiles({ bounds: plane.bounds.pad(0.01), maxZoom, zIndex: 5, opacity: hasBase ? 0.72 : 1 }).addTo(this.map);
    this.overlays = L.layerGroup().addTo(this.map);
    this.cursor = L.polygon([], { className: "cursor", interactive: false }).addTo(this.map);
    this.part(".north i").style.rotate = `${plane.north}deg`;
    this.listen();
    this.map.fire("moveend");
  }

  part(selector) {
    return this.figure.querySelector(selector);
  }

  listen() {
    const { map, on } = this;
    map.on("mousemove", ({ latlng }) => on.point(this, latlng));
    map.on("click", ({ latlng }) => on.choose(this, latlng));
    map.on("moveend", () => this.drawRuler());
    map.on("zoomend", () => this.frame && this.drawOverlays());
    map.on("keydown", ({ originalEvent: { key } }) => {
      if (key === "Enter") on.choose(this, map.getCenter());
      else if (key.startsWith("Arrow")) map.once("moveend", () => on.point(this, map.getCenter(), true));
    });
    this.part(".in").addEventListener("click", () => map.zoomIn());
    this.part(".out").addEventListener("click", () => map.zoomOut());
    this.part(".whole").addEventListener("click", () => this.fit());
    for (const choice of ["layer", "quantity"]) {
      this.part(`.${choice}`).addEventListener("change", ({ target }) => {
        this[choice] = target.value;
        on.change();
      });
    }
    this.sizes = new ResizeObserver(() => {
      const wasWhole = map.getZoom() === this.wholeZoom;
      map.invalidateSize();
      if (wasWhole) this.fit();
    });
    this.sizes.observe(this.part(".field"));
  }

  fit() {
    this.map.fitBounds(this.plane.bounds, { animate: false, padding: [6, 6] });
    this.wholeZoom = this.map.getZoom();
  }

  remove() {
    this.sizes.disconnect();
    this.map.remove();
    this.figure.remove();
  }

  drawRuler() {
    const [middle, map] = [this.map.getSize().divideBy(2), this.map];
    const metresADot = map.distance(...[0, 10].map((dots) => map.containerPointToLatLng(middle.add([dots, 0])))) / 10;
    const metres = roundBelow(RULER * metresADot);
    this.part(".ruler").textContent = metres >= 1000 ? `${metres / 1000} km` : `${Number(metres.toPrecision(1))} m`;
    this.part(".ruler").style.width = `${metres / metresADot}px`;
  }

  drawLegend({ low, high, stops }) {
    const gap = roundBelow((high - low) / 2.5);
    const spell = { chance: (value) => `${Math.round(100 * value)}%`, coverage: duration }[this.layer] ?? ((value) => number(value, gap));
    const first = Math.ceil(low / gap - 1e-9);
    const round = Array.from({ length: Math.floor(high / gap + 1e-9) - first + 1 }, (_, index) => (first + index) * gap);
    const ticks = (this.layer === "coverage" ? [low, high / 2, high] : round).map((value) => {
      const tick = element("span", spell(value));
      tick.style.left = `${(100 * (value - low)) / (high - low)}%`;
      return tick;
    });
    this.part(".ramp").style.background = `linear-gradient(to right, ${stops})`;
    this.part(".ticks").replaceChildren(...ticks);
  }

  drawOverlays() {
    this.overlays.clearLayers();
    const state = { ...this.state, onNode: this.on.node };
    for (const each of overlaysOf(this.frame, this.plane, this.map, state)) this.overlays.addLayer(each);
  }

  // `query` says which step of which quantity the frame is.
  async draw(frame, query, state) {
    Object.assign(this, { frame, state });
    if (!(this.layer in frame.legends)) this.layer = "mean";
    offer(this.part(".layer"), Object.keys(frame.legends).map((each) => [each, titleOf(each, frame)]), this.layer);
    offer(this.part(".quantity"), frame.quantities.map(({ name, label }) => [name, label]), this.quantity ?? frame.quantity);
    this.part(".quantity").hidden = frame.quantities.length < 2;
    const [layer, legend] = [this.layer, frame.legends[this.layer]];
    const own = new URLSearchParams({ ...query, min: legend.low, max: legend.high, fade: Number(state.shown.fade) });
    await this.tiles.show(({ x, y, z }) => `api/v1/tiles/${layer}/${z}/${x}/${y}.png?${own}`);
    this.drawLegend(legend);
    this.drawOverlays();
    this.figure.dataset.layer = layer;
  }
}
