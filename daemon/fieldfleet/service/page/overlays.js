// Nodes, routes, events, holes and zones. Kinds differ in shape, so that none relies on colour alone.

const SHAPES = {
  robot: [[0, -7], [6.5, 5], [-6.5, 5]],
  fixed: [[-4.5, -4.5], [4.5, -4.5], [4.5, 4.5], [-4.5, 4.5]],
  watch: [[0, -7], [6, 0], [0, 7], [-6, 0]],
};
const FILLS = { good: "#fff", idle: "#9aa4b2", warn: "#f5c04b", bad: "#ff6b61" };

export function levelOf(node) {
  if (["faulty", "silent", "stuck", "astray", "offline"].includes(node.state)) return "bad";
  if (node.state === "suspect") return "warn";
  return node.state === "active" ? "good" : "idle";
}

export function drawOverlays(context, { scene, trails, grid }, scale, shown, layer) {
  if (!scene) return;
  const at = ([col, row]) => [col * scale[0], row * scale[1]];
  const pen = (strokeStyle, lineWidth, dash = []) => {
    Object.assign(context, { strokeStyle, lineWidth, lineJoin: "round" }).setLineDash(dash);
    context.beginPath();
  };
  const trace = (points) => points.forEach((point, index) => context[index ? "lineTo" : "moveTo"](...point));
  const mark = (kind, [x, y], level) => {
    pen("#10151c", 1.5);
    if (kind in SHAPES) trace(SHAPES[kind].map(([dx, dy]) => [x + dx, y + dy]));
    else context.arc(x, y, 4, 0, 2 * Math.PI);
    context.closePath();
    context.fillStyle = FILLS[level];
    context.fill();
    context.stroke();
  };

  for (const [left, top, right, bottom] of shown.holes && layer === "std" ? scene.holes : []) {
    pen("#f5a24b", 1.2, [4, 3]);
    context.strokeRect(left * scale[0] + 2, top * scale[1] + 2, (right - left) * scale[0] - 4, (bottom - top) * scale[1] - 4);
  }
  for (const rings of shown.no_go ? scene.no_go : []) {
    pen("#e5484d", 2);
    rings.forEach((ring) => trace(ring.map(at)));
    context.fillStyle = "#e5484d55";
    context.fill("evenodd");
    context.stroke();
  }
  for (const event of shown.events ? scene.events : []) {
    const confirmed = event.state === "confirmed";
    const radii = scale.map((pixel, axis) => (pixel * event.radius) / grid.spacing[axis]);
    for (const [colour, width] of [["#10151c", 4], [FILLS[confirmed ? "bad" : "warn"], 2]]) {
      pen(colour, width, confirmed ? [] : [6, 5]);
      context.ellipse(...at(event.at), ...radii, 0, 0, 2 * Math.PI);
      context.stroke();
    }
  }
  for (const trail of shown.robot ? trails : []) {
    for (let index = 1; index < trail.length; index++) {
      pen(`rgba(255, 255, 255, ${(0.75 * index) / trail.length})`, 1.5);
      trace([at(trail[index - 1]), at(trail[index])]);
      context.stroke();
    }
  }
  for (const node of scene.nodes.filter((each) => each.at && shown[each.kind])) {
    if (node.way.length) {
      pen("#fff", 1.5, [3, 3]);
      trace([node.at, ...node.way].map(at));
      context.stroke();
      pen("#fff", 1.5);
      context.arc(...at(node.way.at(-1)), 3.5, 0, 2 * Math.PI);
      context.stroke();
    }
    mark(node.kind, at(node.at), levelOf(node));
  }
  for (const point of shown.watch ? scene.watch : []) {
    const [x, y] = at(point.at);
    mark("watch", [x, y], point.alarm || !point.ok ? "bad" : "good");
    if (layer === "std") continue;
    const leftward = x > context.canvas.clientWidth * 0.7;
    pen("#10151c", 3);
    Object.assign(context, { font: "600 12px system-ui, sans-serif", fillStyle: "#fff", textAlign: leftward ? "right" : "left" });
    for (const paint of ["strokeText", "fillText"]) context[paint](point.name, x + (leftward ? -10 : 10), y + 4);
  }
  context.setLineDash([]);
}
