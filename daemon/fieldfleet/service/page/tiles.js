// The field's tiles. A new step replaces them all at once, so that the map never flickers.

async function picture(url) {
  const response = await fetch(url, { signal: AbortSignal.timeout(60000) });
  return response.ok ? createImageBitmap(await response.blob()) : null;
}

function paint(canvas, image) {
  const context = canvas.getContext("2d");
  context.clearRect(0, 0, canvas.width, canvas.height);
  if (image) context.drawImage(image, 0, 0);
  image?.close();
}

export const FieldTiles = L.GridLayer.extend({
  initialize(options) {
    L.GridLayer.prototype.initialize.call(this, { ...options, className: "field-tiles" });
    this.address = null; // from a tile's coordinates to its URL
    this.inView = new Map();
    this.on("tileunload", ({ tile }) => this.inView.delete(tile));
  },

  createTile(coordinates, done) {
    const canvas = Object.assign(document.createElement("canvas"), { width: 256, height: 256 });
    const address = this.address;
    this.inView.set(canvas, coordinates);
    Promise.resolve(address && picture(address(coordinates)))
      .then((image) => address === this.address && paint(canvas, image))
      .catch(() => {}) // the next step asks again
      .then(() => done(null, canvas));
    return canvas;
  },

  async show(address) {
    this.address = address;
    const tiles = [...this.inView];
    const images = await Promise.all(tiles.map(([, coordinates]) => picture(address(coordinates))));
    if (address === this.address) tiles.forEach(([canvas], index) => paint(canvas, images[index]));
  },
});
