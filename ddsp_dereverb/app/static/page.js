// What the script of a tab gets: its elements, its Python functions, and its memory.

import { make, say } from "./elements.js";

const GONE = "The app does not answer. Start it again with `ddsp-dereverb app`.";

/** Gradio gives each part `element`, and `server` for its Python functions. */
export function openPage(element, server, settings) {
  // A shadow root keeps Gradio's styles out, and its redrawing away.
  const root = element.querySelector("div").attachShadow({ mode: "open" });
  root.innerHTML = settings.markup;
  const part = (id) => root.getElementById(id);

  /** Adds to the messages at the top of the part, each with a button that dismisses it. */
  function tell(lines, kind) {
    const box = part("problems"), earlier = [...box.children];
    say(box, lines, kind, earlier);
    for (const message of [...box.children].slice(earlier.length)) {
      const onclick = () => say(box, [], kind, [...box.children].filter((other) => other !== message));
      message.append(make("button", { className: "dismiss", ariaLabel: "Dismiss", onclick }));
    }
  }

  /** The handler, with whatever goes wrong shown at the top of the part. */
  const guarded = (handler, recover = () => {}) => async (...given) => {
    try {
      await handler(...given);
    } catch (error) {
      recover();
      if (error.name !== "AbortError") tell([error.message], "error");
    }
  };

  async function ask(action, request) {
    const answer = await server[action](request).catch(() => null);
    if (!answer || answer.error) throw new Error(answer?.error ?? GONE);
    return answer;
  }

  /** What outlasts a reload of this tab, but not a restart of the app, which deletes the files. */
  const recall = (key) => JSON.parse(sessionStorage.getItem(settings.workspace + key));
  const remember = (key, value) => sessionStorage.setItem(settings.workspace + key, JSON.stringify(value));

  function offerRoom(room) {
    remember("room", room);
    window.dispatchEvent(new Event("room"));
  }

  return { element, settings, part, tell, guarded, ask, recall, remember, offerRoom };
}
