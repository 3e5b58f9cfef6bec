// The table of nodes, which sorts and filters, and whose rows find their node on the map.
import { byId, duration, element, number } from "./format.js";
import { levelOf } from "./overlays.js";

export class NodeTable {
  constructor({ onFilter, onNode }) {
    Object.assign(this, { onNode, order: null, descending: false, nodes: [], count: 0, chosen: null });
    byId("filter").addEventListener("input", onFilter);
    byId("columns").addEventListener("click", ({ target }) => target.value && this.sortBy(target));
    // On the press, since a step may replace the row before the button is let go.
    byId("nodes").addEventListener("pointerdown", (event) => event.pointerType === "mouse" && this.pick(event));
    byId("nodes").addEventListener("click", (event) => event.pointerType !== "mouse" && this.pick(event));
  }

  get filter() {
    return byId("filter").value.trim();
  }

  pick({ target }) {
    const node = this.nodes.find(({ name }) => name === target.closest("tr").dataset.name);
    if (node) this.onNode(node);
  }

  sortBy(button) {
    this.descending = this.order === button.value && !this.descending;
    this.order = button.value;
    for (const heading of byId("columns").children) heading.removeAttribute("aria-sort");
    button.parentElement.setAttribute("aria-sort", this.descending ? "descending" : "ascending");
    this.draw(this.nodes, this.count, this.chosen);
  }

  compare(first, second) {
    const [one, other] = [first[this.order], second[this.order]];
    if (one === null || other === null) return (one === null) - (other === null);
    const difference = typeof one === "string" ? one.localeCompare(other, "en", { numeric: true }) : one - other;
    return this.descending ? -difference : difference;
  }

  draw(nodes, count, chosen) {
    Object.assign(this, { nodes, count, chosen });
    const focused = document.activeElement.closest("#nodes tr")?.dataset.name;
    byId("nodes-title").textContent = count > nodes.length ? `Nodes (${nodes.length} of ${count})` : "Nodes";
    const sorted = this.order ? nodes.toSorted((first, second) => this.compare(first, second)) : nodes;
    const rows = sorted.map((node) => {
      const row = element("tr", "", { "data-name": node.name, class: node.name === chosen ? "chosen" : "" });
      const detail = node.fault ? `: ${node.fault}` : node.offset ? `, offset ${number(node.offset)}` : "";
      const battery = node.battery === null ? "–" : `${Math.round(100 * node.battery)}%`;
      const cells = ["", node.kind, `${duration(node.seen)} ago`, battery].map((text) => element("td", text));
      cells[0].append(element("button", node.name, { type: "button", title: node.name }));
      row.append(...cells, element("td", node.state + detail, { "data-level": levelOf(node) }));
      return row;
    });
    byId("nodes").replaceChildren(...rows);
    rows.find((row) => row.dataset.name === focused)?.querySelector("button").focus({ preventScroll: true });
  }
}
