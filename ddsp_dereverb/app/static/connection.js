// The way to the server, which all parts of the page share, and the one notice of its loss.

import { make, pause, write } from "./elements.js";

const LOST = "The app does not answer. Trying again… If it has stopped, start it again: your files and results are kept.";
const REFUSED = "The app no longer knows this page. Open the address that it has printed.";
const notice = make("div", { id: "connection", role: "alert" });
const failing = new Set();

/** Repeats `attempt` until the app answers, across any restart. An attempt gives a `status` and a `body`. */
export async function untilAnswered(attempt) {
  try {
    for (let tries = 0; ; tries += 1) {
      const { status, body } = await attempt();
      if (status === 200 && body.error) throw new Error(body.error);
      if (status === 200) return body;
      if (status && status !== 403) throw new Error(`The app answered with error ${status}; reload the page.`);
      // A short break is nothing to tell of.
      if (tries > 1) {
        failing.add(attempt);
        write(notice, status ? REFUSED : LOST);
        if (!notice.isConnected) document.body.append(notice);
      }
      await pause(Math.min(100 * 2 ** tries, 1000));
    }
  } finally {
    if (failing.delete(attempt) && !failing.size) notice.remove();
  }
}

/** `kind` is the method of a response that reads it, such as "json". */
export const fetched = (address, kind, options) => untilAnswered(() =>
  fetch(address, options).then(async (answer) => ({ status: answer.status, body: answer.ok && (await answer[kind]()) })).catch(() => ({})));
