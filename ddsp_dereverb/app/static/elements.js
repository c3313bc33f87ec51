// Making elements, and putting text into them.

/** Names and messages only ever go in as text. */
export function make(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

export function say(box, lines, kind = "warning", earlier = []) {
  const role = kind === "error" ? "alert" : "status";
  box.replaceChildren(...earlier, ...lines.map((line) => make("p", { className: `message ${kind}`, role }, line)));
  box.hidden = !box.children.length;
}

export function list(box, lines) {
  box.replaceChildren(...lines.map((line) => make("li", {}, line)));
  box.hidden = !lines.length;
}

export function clock(seconds) {
  const whole = Math.floor(seconds);
  const two = (count) => String(count).padStart(2, "0");
  const minutes = Math.floor(whole / 60);
  const lead = minutes < 60 ? minutes : `${Math.floor(minutes / 60)}:${two(minutes % 60)}`;
  return `${lead}:${two(whole % 60)}`;
}
