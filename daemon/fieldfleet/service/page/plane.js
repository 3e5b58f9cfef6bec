// Between the area's places and Leaflet's. wire/web_plane.py says what a flat area is.
import { degrees, number } from "./format.js";

const MERCATOR = L.Projection.SphericalMercator;

export class Plane {
  constructor(layout) {
    Object.assign(this, layout);
    this.bounds = L.latLngBounds(layout.mesh.flat());
  }

  // Of [column, row], counted in pixels from the north-west corner.
  at([col, row]) {
    const cells = this.mesh.length - 1;
    const split = (share) => {
      const cell = Math.min(Math.max(Math.floor(share * cells), 0), cells - 1);
      return [cell, share * cells - cell];
    };
    const [[left, across], [top, down]] = [split(col / this.cols), split(row / this.rows)];
    const along = (line, axis) => line[left][axis] * (1 - across) + line[left + 1][axis] * across;
    const between = (axis) => along(this.mesh[top], axis) * (1 - down) + along(this.mesh[top + 1], axis) * down;
    return L.latLng(between(0), between(1));
  }

  corners([left, top, right, bottom]) {
    return [[left, top], [right, top], [right, bottom], [left, bottom]].map((each) => this.at(each));
  }

  outlineOf(pixel) {
    const [col, row] = [pixel % this.cols, Math.floor(pixel / this.cols)];
    return this.corners([col, row, col + 1, row + 1]);
  }

  // [x, y] or [longitude, latitude].
  coordinates(point) {
    if (!this.flat) return [point.lng, point.lat];
    const { x, y } = MERCATOR.project(point);
    return [x + this.centre[0], y + this.centre[1]];
  }

  point([x, y]) {
    return this.flat ? MERCATOR.unproject(L.point(x - this.centre[0], y - this.centre[1])) : L.latLng(y, x);
  }

  query(point) {
    const [x, y] = this.coordinates(point.wrap());
    return this.flat ? { x, y } : { lat: y, lon: x };
  }

  // One coordinate; axis 0 is x.
  label(value, axis, resolution) {
    return this.flat ? number(value, resolution) : degrees(value, axis ? "NS" : "EW", resolution);
  }

  name({ x, y, lat, lon }) {
    const fine = this.pixel_metres / 10;
    if (this.flat) return `x ${number(x, fine)}, y ${number(y, fine)}`;
    return `${degrees(lat, "NS", fine / 1e5)}, ${degrees(lon, "EW", fine / 1e5)}`;
  }
}
