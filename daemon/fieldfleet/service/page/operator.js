// The controls. The token is kept in this tab alone, and is sent only as a header.
import { byId, element } from "./format.js";

const TOKEN = "fieldfleet-token";

export class Operator {
  // `view` gives the map to draw on.
  constructor(plane, view) {
    Object.assign(this, { plane, view, node: null, probe: null, sketch: null, waiting: [] });
    byId("operator").hidden = !plane.has_controls;
    const onSubmit = (id, act) =>
      byId(id).addEventListener("submit", (event) => {
        event.preventDefault();
        act();
      });
    onSubmit("sign-in", () => this.unlock(byId("token").value.trim()));
    onSubmit("zone", () => (this.sketch ? this.saveZone() : this.setSketch(L.polygon([[]], { className: "zone sketch", interactive: false }))));
    byId("cancel").addEventListener("click", () => this.setSketch(null));
    byId("lock").addEventListener("click", () => this.setToken(null));
    byId("commands").addEventListener("click", ({ target }) => this.command(target.dataset));
    if (plane.has_controls && sessionStorage.getItem(TOKEN)) this.unlock(sessionStorage.getItem(TOKEN));
  }

  say(text, level = "") {
    Object.assign(byId("answer"), { textContent: text }).dataset.level = level;
  }

  setToken(token) {
    this.token = token;
    if (token) sessionStorage.setItem(TOKEN, token);
    else sessionStorage.removeItem(TOKEN);
    [byId("sign-in").hidden, byId("commands").hidden, byId("token").value] = [Boolean(token), !token, ""];
    this.setSketch(null);
  }

  // True if the daemon has taken it.
  async send(method, path, document, token = this.token) {
    try {
      const headers = { Authorization: `Bearer ${token}`, "Content-Type": "application/json" };
      const response = await fetch(`api/v1/${path}`, { method, headers, body: document && JSON.stringify(document) });
      if (response.status === 401) this.setToken(null);
      if (!response.ok) this.say(`Refused: ${(await response.json()).error}.`, "bad");
      return response.ok;
    } catch {
      this.say("There was no answer, so that may not have been done.", "bad");
      return false;
    }
  }

  async unlock(token) {
    if (!(await this.send("GET", "operator", undefined, token))) return;
    this.setToken(token);
    this.say("Choose a node to command it alone, or to rule on its sensor.");
  }

  async command({ command, ruling, lift }) {
    const robot = this.node?.kind === "robot" ? this.node.name : null;
    if (command && (await this.send("POST", "control", { command, node: robot }))) {
      this.say(`Sent ${command} to ${robot ?? "all robots"}.`, "good");
    }
    if (ruling && (await this.send("POST", "control", { command: ruling, node: this.node.name, quantity: this.probe }))) {
      this.say("The ruling is stored, and counts from the next step.", "good");
    }
    if (lift && (await this.send("DELETE", `nogo/${encodeURIComponent(lift)}`))) {
      this.say(`${lift} is lifted. The map shows that at the next step.`, "good");
    }
  }

  setSketch(sketch) {
    this.sketch?.remove();
    this.sketch = sketch?.addTo(this.view().map) ?? null;
    this.view().map.doubleClickZoom[sketch ? "disable" : "enable"]();
    [byId("draw").textContent, byId("cancel").hidden] = [sketch ? "Save" : "Draw", !sketch];
    this.say(sketch ? "Click the zone's corners on the map, and then save it." : "");
  }

  // True if the click was for the zone that is being drawn.
  takesCorner(point) {
    this.sketch?.setLatLngs([[...this.sketch.getLatLngs()[0], point]]);
    return Boolean(this.sketch);
  }

  async saveZone() {
    const [name, ring] = [byId("zone-name").value.trim(), this.sketch.getLatLngs()[0]];
    if (ring.length < 3) return this.say("A zone needs three corners or more.", "bad");
    const zone = { type: "Polygon", coordinates: [[...ring, ring[0]].map((each) => this.plane.coordinates(each))] };
    if (this.plane.flat && this.plane.crs !== "local") zone.crs = { type: "name", properties: { name: this.plane.crs } };
    if (!(await this.send("PUT", `nogo/${encodeURIComponent(name)}`, zone))) return;
    this.waiting.push({ step: this.step, shape: L.polygon(ring, { className: "zone" }).addTo(this.view().map) });
    byId("zone-name").value = "";
    this.setSketch(null);
    this.say(`${name} is closed to the robots.`, "good");
  }

  draw({ scene, step, quantity, quantities }, node) {
    Object.assign(this, { node, step, probe: (quantities.length > 1 && quantity) || null });
    byId("subject").textContent = node?.kind === "robot" ? node.name : "All robots";
    byId("ruling").hidden = !node;
    byId("sensor").textContent = node ? `${node.name}'s ${this.probe ?? ""} sensor` : "";
    for (const each of this.waiting.filter((own) => own.step !== step)) each.shape.remove();
    this.waiting = this.waiting.filter((own) => own.step === step);
    const names = [...new Set((scene?.zones ?? []).filter((zone) => !zone.is_configured).map((zone) => zone.name))];
    if (byId("zones").dataset.names === JSON.stringify(names)) return;
    byId("zones").dataset.names = JSON.stringify(names);
    byId("zones").replaceChildren(
      ...names.map((name) => {
        const row = element("div", "", { class: "row" });
        row.append(element("span", name), element("button", "Lift", { type: "button", "data-lift": name }));
        return row;
      }),
    );
  }
}
