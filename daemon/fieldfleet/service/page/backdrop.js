// What says where the map is: a base map if there is one, the outline, the user's shapes, a graticule.
import { element, roundBelow } from "./format.js";

const ARCHIVE = "api/v1/basemap.pmtiles";
const LINES_EVERY = 130; // dots, at the least

function loadScript(src) {
  return new Promise((onload, onerror) => document.head.append(Object.assign(document.createElement("script"), { src, onload, onerror })));
}

export async function loadBasemapCode({ pmtiles }) {
  if (pmtiles) await loadScript(pmtiles === "vector" ? "page/vendor/protomaps-leaflet.js" : "page/vendor/pmtiles.js");
}

function baseLayer({ tiles, pmtiles: kind, max_zoom: deepest }, maxZoom) {
  const url = new URL(ARCHIVE, location).href;
  if (tiles) return L.tileLayer(tiles, { maxNativeZoom: deepest, maxZoom });
  if (kind === "raster") return pmtiles.leafletRasterLayer(new pmtiles.PMTiles(url), { maxNativeZoom: deepest, maxZoom });
  if (kind === "vector") return protomapsL.leafletLayer({ url, flavor: "grayscale", lang: "en", maxDataZoom: deepest, maxZoom });
  return null;
}

// Leaflet takes a string for markup, so a name always goes to it as an element.
export function named(layer, name, options = {}) {
  return name ? layer.bindTooltip(element("span", name), { className: "name", opacity: 1, ...options }) : layer;
}

function drawGraticule(map, plane, group) {
  const [view, size] = [map.getBounds(), map.getSize()];
  const ends = [view.getSouthWest(), view.getNorthEast()].map((each) => plane.coordinates(each));
  group.clearLayers();
  for (const axis of size.x && size.y ? [0, 1] : []) {
    const [low, high] = ends.map((each) => each[axis]);
    const gap = roundBelow((2.2 * (high - low) * LINES_EVERY) / (axis ? size.y : size.x));
    for (let index = Math.ceil(low / gap); index * gap < high; index++) {
      const line = ends.map((each) => plane.point(each.with(axis, index * gap)));
      const html = element("span", plane.label(index * gap, axis, gap * 1.001));
      const icon = L.divIcon({ html, className: axis ? "parallel" : "meridian", iconSize: null });
      group.addLayer(L.polyline(line, { className: "graticule", interactive: false }));
      group.addLayer(L.marker(line[0], { icon, interactive: false, keyboard: false }));
    }
  }
}

// Returns whether there is a base map.
export function addBackdrop(map, plane) {
  const base = baseLayer(plane.basemap, map.getMaxZoom())?.addTo(map);
  L.geoJSON(plane.outline, { className: "outline", interactive: false }).addTo(map);
  L.geoJSON(plane.basemap.features, {
    className: "feature",
    pointToLayer: (_, point) => L.circleMarker(point, { radius: 3, className: "feature spot" }),
    onEachFeature: ({ properties, geometry }, layer) => {
      const permanent = geometry.type === "Point" && plane.basemap.features.length <= 100;
      named(layer, properties.name, { permanent, sticky: !permanent, direction: "right" });
    },
  }).addTo(map);
  if (!base) {
    const group = L.layerGroup().addTo(map);
    map.on("moveend", () => drawGraticule(map, plane, group));
    map.on("movestart", () => group.clearLayers());
  }
  return Boolean(base);
}
