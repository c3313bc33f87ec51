// Making elements, and putting text into them.

/** Names and messages only ever go in as text. */
export function make(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

export function message(kind, words, dismiss = null) {
  const button = dismiss ? [make("button", { className: "dismiss", ariaLabel: "Dismiss", onclick: dismiss })] : [];
  return make("p", { className: `message ${kind}`, role: kind === "error" ? "alert" : "status" }, words, ...button);
}

/** Only on a change, since a screen reader speaks a status each time that it is set. */
export function write(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

export const pause = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

export function size(bytes) {
  const [unit, scale] = bytes < 1e9 ? ["MB", 1e6] : ["GB", 1e9];
  return `${Math.round((10 * bytes) / scale) / 10} ${unit}`;
}

export const moment = (time) => new Date(time).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });

export function clock(seconds) {
  const whole = Math.floor(seconds);
  const two = (count) => String(count).padStart(2, "0");
  const minutes = Math.floor(whole / 60);
  const lead = minutes < 60 ? minutes : `${Math.floor(minutes / 60)}:${two(minutes % 60)}`;
  return `${lead}:${two(whole % 60)}`;
}
