// The line to the daemon: its events say that there is a new step, and the banner how things stand.
import { byId, duration } from "./format.js";

const SILENCE_MS = 10000; // the daemon speaks every three seconds

export async function get(path, query = {}) {
  const response = await fetch(`api/v1/${path}?${new URLSearchParams(query)}`, { signal: AbortSignal.timeout(60000) });
  return response.ok ? response.json() : null;
}

// A call while `work` runs has it run once more, so a slow line skips steps and never queues them.
export function oneAtATime(work) {
  let [running, again] = [false, false];
  return async () => {
    again = true;
    if (running) return;
    running = true;
    try {
      while (again) {
        again = false;
        await work();
      }
    } finally {
      running = false;
    }
  };
}

export class Link {
  // `onStep` is told whether the line had been down. `patience` gives the seconds that a step may take.
  constructor(onStep, patience) {
    Object.assign(this, { onStep, patience, source: null, open: false, heardAt: 0, step: null, steppedAt: 0, problems: [] });
    setInterval(() => this.draw(), 1000);
    // A browser gives up for good after an HTTP error, and never notices a line that has gone dead.
    setInterval(() => performance.now() - this.heardAt > SILENCE_MS && this.connect(), SILENCE_MS);
    this.connect();
  }

  connect() {
    this.source?.close();
    this.source = new EventSource("api/v1/events");
    this.source.onmessage = ({ data }) => {
      const { step, problems } = JSON.parse(data);
      if (step !== this.step || !this.open) {
        Object.assign(this, { step, steppedAt: performance.now() });
        this.onStep(!this.open);
      }
      Object.assign(this, { open: true, heardAt: performance.now(), problems });
      this.draw();
    };
    this.source.onerror = () => {
      this.open = false;
      this.draw();
    };
  }

  draw() {
    const now = performance.now();
    const idle = (now - this.steppedAt) / 1000;
    let [text, level] = ["Live", "good"];
    if (!this.open || now - this.heardAt > SILENCE_MS) [text, level] = this.heardAt ? ["Disconnected; trying again", "bad"] : ["Connecting", "warn"];
    else if (this.problems.length) [text, level] = [`Not receiving: ${this.problems[0]}`, "bad"];
    else if (idle > this.patience()) [text, level] = [`Stale: no new step for ${duration(Math.round(idle))}`, "warn"];
    if (byId("status").textContent !== text) byId("status").textContent = text;
    byId("status").dataset.level = level;
    document.body.classList.toggle("outdated", level !== "good");
  }
}
