// Numbers, times and elements as people read them.

// Enough decimals to tell apart values that differ by `resolution`.
export function number(value, resolution = Math.abs(value) / 100) {
  if (value === null || !Number.isFinite(value)) return "–";
  const decimals = Math.min(Math.max(-Math.floor(Math.log10(resolution || 1)), 0), 8);
  return value.toLocaleString("en", { signDisplay: "negative", minimumFractionDigits: decimals, maximumFractionDigits: decimals });
}

export function duration(seconds) {
  if (seconds === null) return "–";
  for (const [unit, size] of [["d", 86400], ["h", 3600], ["min", 60]]) {
    if (seconds >= 2 * size) return `${Math.round(seconds / size)} ${unit}`;
  }
  return `${Number(seconds.toPrecision(seconds < 10 ? 1 : 3))} s`;
}

export function roundBelow(value) {
  const decade = 10 ** Math.floor(Math.log10(value));
  return decade * [5, 2, 1].find((each) => each * decade <= value * (1 + 1e-9));
}

// Text only ever enters the page through textContent, so a node's name cannot become markup.
export function element(tag, text, attributes = {}) {
  const made = document.createElement(tag);
  made.textContent = text;
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  return made;
}

export function degrees(angle, sides, resolution) {
  const within = angle - 360 * Math.round(angle / 360);
  return `${number(Math.abs(within), resolution)}° ${sides[Number(within < 0)]}`;
}

export const byId = (id) => document.getElementById(id);
