// Numbers, times and names as the dashboard writes them.

export const cycleMs = Number(document.getElementById("market").dataset.cycleMs);

export const number = (value, digits = 2) => value.toLocaleString("en", { maximumFractionDigits: digits });
export const count = (value, noun) => `${number(value)} ${noun}${value === 1 ? "" : "s"}`;
export const words = (name) => name.replaceAll("_", " ");
export const verdict = ({ status, reason }) => words(reason ? `${status} (${reason})` : status);

export function duration(seconds) {
  if (seconds < 10) return `${seconds.toFixed(1)} s`;
  const whole = Math.ceil(seconds);
  return `${Math.floor(whole / 60)}:${String(whole % 60).padStart(2, "0")}`;
}

export function ago(seconds) {
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([size]) => seconds >= size) ?? [1, "s"];
  return `${Math.floor(seconds / size)} ${unit} ago`;
}

const offsetMs = (cycle) => -60000 * new Date(cycle * cycleMs).getTimezoneOffset();

// A whole chart keeps the UTC offset of one cycle, so that a clock change cannot fold its lines.
export function localTime(cycle, offsetOf = cycle) {
  return new Date(cycle * cycleMs + offsetMs(offsetOf)).toISOString().slice(0, -1);
}

export function zone(cycle) {
  const offset = offsetMs(cycle);
  return offset ? `UTC${offset < 0 ? "−" : "+"}${new Date(Math.abs(offset)).toISOString().slice(11, 16)}` : "UTC";
}

// Text from the market only ever becomes a text node.
export function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}
