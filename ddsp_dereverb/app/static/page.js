// What the script of a tab gets: its elements, and the state that the server holds for it.

import { fetched } from "./connection.js";
import { make, message } from "./elements.js";

export function openPage(name, markup, settings) {
  const element = document.getElementById(`${name}-tab`), button = document.getElementById(`${name}-tab-button`);
  // In a shadow root, each tab has its own ids.
  const root = element.attachShadow({ mode: "open" });
  root.innerHTML = markup;
  const part = (id) => root.getElementById(id);
  const isShown = (node = element) => node?.getClientRects().length > 0;

  /** Runs `draw`. If that takes away what had the focus, its successor gets it, or a `.landing`. */
  function keepingFocus(draw) {
    const had = root.activeElement;
    draw();
    if (!had || isShown(had)) return;
    [part(had.id), ...root.querySelectorAll(".landing")].find((node) => node && isShown(node))?.focus({ preventScroll: true });
  }

  /** Adds to the messages at the top of the part. They are about what was done in this window. */
  function tell(lines, kind = "warning") {
    part("told").append(...lines.map((line) => {
      const made = message(kind, line, () => keepingFocus(() => made.remove()));
      return made;
    }));
  }

  /** The handler, with whatever goes wrong shown at the top of the part. */
  const guarded = (handler) => async (...given) => {
    try {
      await handler(...given);
    } catch (error) {
      if (error.name !== "AbortError") tell([error.message], "error");
    }
  };

  const ask = (action, request = {}) => fetched(`api/${name}/${action}`, "json", { method: "POST", body: JSON.stringify(request) });
  /** Of a file that the tab offers. */
  const address = (key) => `files/${name}/${key.split("/").map(encodeURIComponent).join("/")}`;

  let line = Promise.resolve(), waiting = 0, state = null, drawState, isBusy, timer;

  function redraw() {
    if (!state) return;
    button.classList.toggle("working", Boolean(isBusy(state)));
    button.title = isBusy(state) ? "At work" : "";
    if (isShown()) keepingFocus(() => drawState(state));
  }

  /** Asks for a change, and shows the state after it. Changes keep their order. */
  async function act(action, request) {
    waiting += 1;
    const turn = line.then(() => ask(action, request)).finally(() => (waiting -= 1));
    line = turn.catch(() => {});
    try {
      state = await turn;
    } finally {
      // From now, since this change may have begun work whose end is awaited.
      clearTimeout(timer);
      timer = setTimeout(look, state && isBusy(state) ? 200 : isShown() ? 1000 : 3000);
    }
    // An earlier state would move back a control that has been changed since.
    if (!waiting) redraw();
  }

  const look = guarded(() => waiting || act("look"));

  /** Has `draw` show the state whenever the part is in view. The tab is marked while it is `busy`. */
  function watch(draw, busy) {
    [drawState, isBusy] = [draw, busy];
    new ResizeObserver(() => isShown() && look()).observe(element);
    look();
  }

  const drawn = new Map();

  /** Fills a box anew only when `data` has changed, so that no click or selection is lost. */
  function fill(id, data, children) {
    if (drawn.get(id) === JSON.stringify(data)) return;
    drawn.set(id, JSON.stringify(data));
    part(id).replaceChildren(...children(data));
  }

  const fillList = (id, lines) => fill(id, lines, () => lines.map((text) => make("li", {}, text)));
  const hush = () => part("told").replaceChildren();

  return { name, settings, host: element, address, part, isShown, tell, hush, guarded, ask, act, watch, redraw, fill, fillList };
}
